// The panel of the chosen filter.

import { ChannelChart, EigenvalueChart, ModesChart, NisChart, StateChart } from "./charts.js";
import { byId, element, spoken, visible } from "./dom.js";
import { CartDrawing, QueueDrawing, TrackDrawing } from "./drawings.js";
import { Series } from "./series.js";

const MOST_CHANNELS = 8;
const WHY = {
  ok: "Tracking: the readings agree with the estimate and its uncertainty.",
  starting: "The filter is waiting for the first values that its start needs.",
  degraded: "One of the sensors is silent, stuck or being ignored. The estimate rests on the others.",
  refusing: "A run of measurements was refused, so the estimate is not following them. The events say why.",
  coasting: "No reading has come lately, so this is prediction alone. Check the sensor and its link.",
  overconfident: "The readings disagree more than the filter expects. Q or R is too small, or the model is wrong.",
  locked_out: "The gate refused a run of readings, and the filter has widened its covariance to take them again.",
  diverged: "The readings are far from the estimate, or the covariance is running away. Check the model.",
};

export class Detail {
  constructor() {
    this.cards = [];
    this.series = null;
    this.frozen = null; // while paused: the points as they were
    this.zoom = null;
    byId("pause").onclick = () => this.#pause(!this.frozen);
    byId("span").onchange = () => this.#zoomTo(null, false);
    new ResizeObserver(() => requestAnimationFrame(() => this.draw())).observe(document.querySelector("main"));
  }

  take(filter) {
    byId("detail").hidden = Boolean(filter.absent);
    byId("empty").hidden = !filter.absent;
    if (filter.absent) {
      byId("empty").textContent = `There is no filter ${visible(filter.id)} now.`;
      return;
    }
    if (filter.shape) this.#build(filter);
    if (!this.series) return;
    this.series.add(filter.points);
    this.series.planeP = filter.plane_P;
    Object.assign(byId("health"), { className: `health ${filter.health}`, textContent: spoken(filter.health) });
    byId("why").textContent = WHY[filter.health] ?? "";
    if (filter.outcomes) this.#showCounts(filter);
    if (!this.frozen && (filter.points.length || filter.shape)) this.draw();
  }

  draw() {
    const series = this.frozen ?? this.series;
    if (!series?.newest) return;
    const { newest, estimates } = series;
    // A sensor that reports rarely still gets a few points on the screen.
    const earliest = Math.min(newest.t - Number(byId("span").value), estimates.at(-10)?.t ?? -Infinity);
    const start = Math.max(earliest, estimates[0].t);
    const [from, to] = this.zoom ?? [start < newest.t ? start : newest.t - 1, newest.t];
    const view = { ...series.between(from, to), planeP: to >= newest.t ? series.planeP : null };
    for (const each of this.cards) each.show(view);
  }

  #build({ id, shape, most_points }) {
    for (const each of this.cards) each.plot?.destroy();
    const onZoom = (range) => this.#zoomTo(range, Boolean(range));
    const indirect = shape.channels.filter(({ state }) => state === null);
    const Picture = { cart: CartDrawing, queue: QueueDrawing }[shape.drawing];
    this.cards = [
      ...(Picture ? [new Picture(shape)] : []),
      ...(shape.plane ? [new TrackDrawing(shape)] : []),
      ...(shape.modes.length ? [new ModesChart(shape, onZoom)] : []),
      ...shape.order.map((state) => new StateChart(shape, state, onZoom)),
      ...indirect.slice(0, MOST_CHANNELS).map((channel) => new ChannelChart(shape, channel, onZoom)),
      ...(Object.keys(shape.nis_bounds).length ? [new NisChart(shape, onZoom)] : []),
      new EigenvalueChart(onZoom),
    ];
    byId("cards").replaceChildren(...this.cards.map(({ root }) => root));
    byId("name").textContent = visible(id);
    this.series = new Series(shape, most_points);
    this.#pause(false);
  }

  #pause(paused) {
    this.frozen = paused ? (this.frozen ?? this.series.copy()) : null;
    this.zoom = paused ? this.zoom : null;
    byId("pause").textContent = paused ? "Resume" : "Pause";
    this.draw();
  }

  #zoomTo(range, pauses) {
    this.zoom = range;
    this.#pause(pauses || Boolean(this.frozen));
  }

  #showCounts({ outcomes, missed, events, sensors }) {
    const badge = ([name, condition]) =>
      element("span", `health ${["ok", "unheard"].includes(condition) ? condition : "faulty"}`, `${visible(name)}: ${condition}`);
    byId("sensors").hidden = !sensors.length;
    byId("sensors").replaceChildren(element("span", "muted", "Sensors"), ...sensors.map(badge));
    const counts = Object.entries({ ...outcomes, "not received": missed });
    byId("outcomes").replaceChildren(
      ...counts.map(([name, count]) => element("span", count ? "" : "none", element("b", "", count.toLocaleString("en")), ` ${spoken(name)}`)),
    );
    const shown = JSON.stringify(events);
    if (this.frozen || shown === this.shownEvents) return;
    this.shownEvents = shown;
    const lines = events.map(([at, kind, message, count]) =>
      element(
        "div",
        "",
        element("span", "muted", new Date(1000 * at).toLocaleTimeString("en-GB")),
        element("b", "", spoken(kind)),
        element("span", "", visible(message) + (count > 1 ? ` (${count} like it)` : "")),
      ),
    );
    byId("events").replaceChildren(...(lines.length ? lines : [element("span", "muted", "None since this page's server started.")]));
  }
}
