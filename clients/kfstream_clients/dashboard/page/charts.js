// Charts against time. uPlot gives the axes, the cursor and the zoom; the marks are painted on its canvas.

import { card, colour, element, figure, visible } from "./dom.js";

const HEIGHT = 150;
const MOST_NAMED_MODES = 4;

class Chart {
  constructor(title, onZoom, logarithmic = false) {
    Object.assign(this, card(title));
    this.view = { from: 0, to: 1, estimates: [], readings: [] };
    this.range = logarithmic ? [0.1, 10] : [0, 1];
    const axis = () => ({
      stroke: () => colour("muted"),
      grid: { stroke: () => colour("line"), width: 1 },
      ticks: { show: false },
      font: "11px system-ui, sans-serif",
    });
    const labels = (plot, values) => values.map((value) => (value === null ? "" : figure(value, 8)));
    const options = {
      width: 400,
      height: HEIGHT,
      legend: { show: false },
      padding: [8, 10, 0, 0],
      series: [{}, { paths: () => null, points: { show: false } }],
      scales: {
        x: { time: false, range: () => [this.view.from, this.view.to] },
        y: { range: () => this.range },
      },
      axes: [
        { ...axis(), size: 22, values: (plot, values) => labels(plot, values).map((text) => `${text} s`) },
        logarithmic
          ? { ...axis(), size: 54, space: 22, incrs: [1, 2, 3, 5, 10, 20, 50, 100], values: (plot, powers) => powers.map((power) => figure(10 ** power, 1)) }
          : { ...axis(), size: 54, space: 26, values: (plot, values) => labels(plot, values).map((text) => (this.hasScale ? text : "")) },
      ],
      cursor: { y: false, points: { show: false }, drag: { setScale: false }, sync: { key: "time" }, bind: { dblclick: () => () => onZoom(null) } },
      hooks: {
        draw: [(plot) => this.#draw(plot)],
        setSelect: [(plot) => this.#select(plot, onZoom)],
      },
    };
    this.plot = new uPlot(options, [[0, 1], [0, 0]], this.root);
  }

  show(view) {
    this.view = view;
    const values = this.extent(view).filter(Number.isFinite);
    this.hasScale = values.length > 0;
    if (this.hasScale) {
      const [low, high] = values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [Infinity, -Infinity]);
      const margin = Math.max((high - low) * 0.08, Math.abs(high) * 1e-9) || 1;
      this.range = [low - margin, high + margin];
    }
    const width = this.root.clientWidth - 20;
    if (width > 0 && width !== this.plot.width) this.plot.setSize({ width, height: HEIGHT });
    this.plot.setData([[view.from, view.to], this.range]);
    const newest = view.estimates.findLast((point) => point.t <= view.to);
    this.value.replaceChildren(...(newest ? [this.caption(newest)].flat() : []));
  }

  #select(plot, onZoom) {
    const { left, width } = plot.select;
    if (width < 5) return;
    const range = [plot.posToVal(left, "x"), plot.posToVal(left + width, "x")];
    plot.setSelect({ left: 0, width: 0 }, false);
    onZoom(range);
  }

  #draw(plot) {
    const { ctx, bbox } = plot;
    const within = (pixel) => Math.max(-1e5, Math.min(1e5, pixel));
    const pen = { ctx, bbox, scale: devicePixelRatio, x: (t) => within(plot.valToPos(t, "x", true)), y: (value) => within(plot.valToPos(value, "y", true)) };
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    paintGaps(pen, this.view.estimates);
    this.paint(pen, this.view);
    ctx.restore();
  }
}

function paintGaps({ ctx, bbox, x }, estimates) {
  Object.assign(ctx, { fillStyle: colour("gated"), globalAlpha: 0.12 });
  estimates.forEach((point, index) => {
    if (!point.after_gap || index === 0) return;
    const left = x(estimates[index - 1].t);
    ctx.fillRect(left, bbox.top, Math.max(x(point.t) - left, 2), bbox.height);
  });
  ctx.globalAlpha = 1;
}

// Runs that leave out the points whose value is still unknown.
function knownRuns(points, valueOf, breaksBefore) {
  const isKnown = (point) => valueOf(point) !== null;
  return runs(points, (point, before) => isKnown(point) !== isKnown(before) || breaksBefore(point, before)).filter(([first]) => isKnown(first));
}

// Runs of points that one line may join.
function runs(points, breaksBefore) {
  const found = [];
  points.forEach((point, index) => {
    if (index === 0 || breaksBefore(point, points[index - 1])) found.push([]);
    found.at(-1).push(point);
  });
  return found;
}

function paintLine({ ctx, scale, x, y }, pairs, style, width, dash = []) {
  ctx.beginPath();
  for (const [t, value] of pairs) ctx.lineTo(x(t), y(value));
  if (pairs.length === 1) ctx.arc(x(pairs[0][0]), y(pairs[0][1]), scale, 0, 7);
  Object.assign(ctx, { strokeStyle: style, lineWidth: width * scale, lineJoin: "round" });
  ctx.setLineDash(dash.map((length) => length * scale));
  ctx.stroke();
  ctx.setLineDash([]);
}

// Each is [t, value, status]. One that is off the scale sits at its edge, so that it is still seen.
function paintMarks({ ctx, bbox, scale, x, y }, marks) {
  const paths = { reading: new Path2D(), late: new Path2D(), gated: new Path2D(), missing: new Path2D() };
  const size = (marks.length > 400 ? 1.1 : 2) * scale;
  for (const [t, value, status] of marks) {
    const across = x(t);
    const down = Math.max(bbox.top + 4 * scale, Math.min(bbox.top + bbox.height - 4 * scale, y(value ?? 0)));
    if (value === null) {
      paths.missing.rect(across, bbox.top + bbox.height - 6 * scale, 1.5 * scale, 6 * scale);
    } else if (status === "gated") {
      for (const side of [-3.5 * scale, 3.5 * scale]) {
        paths.gated.moveTo(across - 3.5 * scale, down - side);
        paths.gated.lineTo(across + 3.5 * scale, down + side);
      }
    } else if (status === "revised") {
      paths.late.moveTo(across, down - 1.5 * size);
      for (const [dx, dy] of [[1, 0], [0, 1], [-1, 0]]) paths.late.lineTo(across + 1.5 * size * dx, down + 1.5 * size * dy);
    } else {
      paths.reading.moveTo(across, down);
      paths.reading.arc(across, down, size, 0, 7);
    }
  }
  for (const kind of ["reading", "late", "missing"]) {
    ctx.fillStyle = colour(kind);
    ctx.fill(paths[kind]);
  }
  Object.assign(ctx, { strokeStyle: colour("gated"), lineWidth: 1.6 * scale });
  ctx.stroke(paths.gated);
}

function marksOf(view, channels, delays) {
  const silences = view.estimates.filter((point) => point.read_at === null && point.status === "predicted");
  return channels.flatMap(({ sensor, index }) => [
    ...view.readings
      .filter((point) => point.sensor === sensor)
      .map((point) => [point.read_at - delays[sensor], point.z?.[index] ?? null, point.status]),
    ...silences.map((point) => [point.t, null]),
  ]);
}

const takenValues = (marks) => marks.filter(([, , status]) => status !== "gated").map(([, value]) => value);

// For a state or an output.
export class StateChart extends Chart {
  constructor(shape, state, onZoom) {
    super(shape.drawn[state] + (shape.units[state] ? ` (${shape.units[state]})` : ""), onZoom);
    Object.assign(this, { shape, state, marks: [], truths: [] });
    this.root.classList.add("state");
  }

  caption(point) {
    this.root.dataset.t = point.t;
    this.root.dataset.sd = point.sd[this.state];
    if (point.x[this.state] === null) return "unknown";
    return `${figure(point.x[this.state])} \u00b1 ${figure(2 * point.sd[this.state], 2)}`;
  }

  extent(view) {
    const { state, shape } = this;
    this.marks = marksOf(view, shape.channels.filter((channel) => channel.state === state), shape.delays);
    this.truths = view.readings
      .filter((point) => (point.truth?.[state] ?? null) !== null)
      .map((point) => [point.read_at, point.truth[state]])
      .sort(([a], [b]) => a - b);
    // A vague start must not flatten all that follows, but the band as it is now should fit.
    const known = view.estimates.filter(({ x }) => x[state] !== null);
    const spreads = known.map((point) => point.sd[state]);
    const widest = Math.max(spreads.toSorted((a, b) => a - b)[Math.floor(0.9 * spreads.length)], spreads.at(-1));
    const half = shape.periods[state] ? shape.periods[state] / 2 : Infinity; // an angle is never further off than this
    const edge = ({ x, sd }, side) => Math.max(-half, Math.min(half, x[state] + side * Math.min(sd[state], widest)));
    const edges = known.flatMap((point) => [edge(point, -2), edge(point, 2)]);
    return [...edges, ...takenValues(this.marks), ...this.truths.map(([, value]) => value)];
  }

  paint(pen, view) {
    const { ctx, x, y } = pen;
    const { state } = this;
    const wraps = (a, b) => Math.abs(a - b) > (this.shape.periods[state] ?? Infinity) / 2;
    const breaks = (point, before) => point.after_gap || wraps(point.x[state], before.x[state]);
    const pieces = knownRuns(view.estimates, (point) => point.x[state], breaks);
    paintMarks(pen, this.marks);
    for (const piece of pieces) {
      ctx.beginPath();
      for (const point of piece) ctx.lineTo(x(point.t), y(point.x[state] + 2 * point.sd[state]));
      for (const point of piece.toReversed()) ctx.lineTo(x(point.t), y(point.x[state] - 2 * point.sd[state]));
      Object.assign(ctx, { fillStyle: colour("estimate"), globalAlpha: 0.22 });
      ctx.fill();
      ctx.globalAlpha = 1;
      paintLine(pen, piece.map((point) => [point.t, point.x[state]]), colour("estimate"), 1.5);
    }
    for (const piece of runs(this.truths, (a, b) => wraps(a[1], b[1]))) paintLine(pen, piece, colour("truth"), 1, [4, 3]);
  }
}

// For a channel that is not simply a state.
export class ChannelChart extends Chart {
  constructor(shape, channel, onZoom) {
    super(channel.name === channel.sensor ? `${channel.name} reading` : `${channel.sensor} reading: ${channel.name}`, onZoom);
    Object.assign(this, { shape, channel, marks: [] });
  }

  caption() {
    return figure(this.marks.findLast(([, value]) => value !== null)?.[1]);
  }

  extent(view) {
    this.marks = marksOf(view, [this.channel], this.shape.delays);
    return takenValues(this.marks);
  }

  paint(pen) {
    paintMarks(pen, this.marks);
  }
}

export class ModesChart extends Chart {
  constructor(shape, onZoom) {
    super("Modes", onZoom);
    this.names = shape.modes;
    this.root.classList.add("modes");
  }

  #colour(mode) {
    return `hsl(${215 + (360 * mode) / this.names.length} 65% 50%)`;
  }

  caption({ modes }) {
    const likeliest = [...modes.keys()].sort((a, b) => modes[b] - modes[a]).slice(0, MOST_NAMED_MODES);
    return likeliest
      .sort((a, b) => a - b)
      .map((mode) => {
        const key = element("span", "", ` ${visible(this.names[mode])} ${Math.round(100 * modes[mode])}% `);
        key.style.color = this.#colour(mode);
        return key;
      });
  }

  extent() {
    return [0, 1];
  }

  paint(pen, { estimates }) {
    for (const mode of this.names.keys()) {
      for (const piece of knownRuns(estimates, (point) => point.modes[mode], (point) => point.after_gap)) {
        paintLine(pen, piece.map((point) => [point.t, point.modes[mode]]), this.#colour(mode), 1.5);
      }
    }
  }
}

export class NisChart extends Chart {
  constructor(shape, onZoom) {
    super("NIS", onZoom, true);
    this.bounds = [...new Set(Object.values(shape.nis_bounds).flat())].map(Math.log10);
    this.marks = [];
  }

  caption() {
    return "a right model has 95% between the dashes";
  }

  extent(view) {
    const measured = view.readings.filter((point) => point.nis !== null);
    this.marks = measured.map((point) => [point.read_at, Math.log10(Math.max(point.nis, 1e-4)), point.status]);
    return [...this.bounds, ...this.marks.map(([, value]) => value)];
  }

  paint(pen, { from, to }) {
    paintMarks(pen, this.marks);
    for (const bound of this.bounds) paintLine(pen, [[from, bound], [to, bound]], colour("truth"), 1, [5, 4]);
  }
}

export class EigenvalueChart extends Chart {
  constructor(onZoom) {
    super("Eigenvalues of the covariance", onZoom, true);
  }

  caption({ eigenvalues }) {
    const known = eigenvalues.filter((value) => value !== null);
    if (!known.length) return "unknown";
    const range = [...new Set([known[0], known.at(-1)])].map((value) => figure(Math.max(value, 0), 2)).join(" to ");
    return known.length < eigenvalues.length ? `${range}, and ${eigenvalues.length - known.length} unknown` : range;
  }

  extent({ estimates }) {
    return estimates.flatMap(({ eigenvalues }) => eigenvalues.map(Math.log10));
  }

  paint(pen, { estimates }) {
    estimates[0]?.eigenvalues.forEach((_, index, all) => {
      for (const piece of knownRuns(estimates, (point) => point.eigenvalues[index], (point) => point.after_gap)) {
        const pairs = piece.map((point) => [point.t, Math.log10(Math.max(point.eigenvalues[index], 1e-300))]);
        paintLine(pen, pairs, `hsl(${215 - (75 * (all.length - 1 - index)) / all.length} 65% 52%)`, 1.3);
      }
    });
  }
}
