// One filter's points, kept in order of time.

export class Series {
  constructor(shape, mostPoints) {
    this.shape = shape;
    this.mostPoints = mostPoints;
    this.estimates = []; // one for each time
    this.readings = []; // the points that a measurement caused, by arrival
    this.origin = null;
  }

  add(points) {
    for (const point of points) {
      this.origin ??= Math.abs(point.t) > 1e6 ? Math.floor(point.t) : 0;
      point.t -= this.origin;
      if (point.read_at !== null) {
        point.read_at -= this.origin;
        this.readings.push(point);
      }
      // A newer word on a time replaces the older, and so does a reading the predictions that ran ahead of it.
      while (this.estimates.at(-1)?.t >= point.t) {
        if (this.estimates.pop().after_gap) point.after_gap = true;
      }
      this.estimates.push(point);
    }
    for (const list of [this.estimates, this.readings]) list.splice(0, Math.max(0, list.length - this.mostPoints));
  }

  get newest() {
    return this.estimates.at(-1);
  }

  // What lies between two times, with a neighbour each side so that lines reach the edges.
  between(from, to) {
    const first = Math.max(0, this.estimates.findIndex((point) => point.t >= from) - 1);
    const last = this.estimates.findLastIndex((point) => point.t <= to) + 2;
    const readings = this.readings.filter((point) => point.read_at >= from && point.read_at <= to);
    return { from, to, estimates: this.estimates.slice(first, last), readings };
  }

  copy() {
    return Object.assign(new Series(), this, { estimates: [...this.estimates], readings: [...this.readings] });
  }
}
