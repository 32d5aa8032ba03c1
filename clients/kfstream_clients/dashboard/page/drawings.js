// Pictures of the newest state: the track with its error ellipse, the cart, and the router's queue.

import { card, colour, figure } from "./dom.js";

class Drawing {
  // It can be drawn once the states in `needs` are known.
  constructor(title, shape, needs) {
    Object.assign(this, card(title), { shape, needs, canvas: document.createElement("canvas") });
    this.root.append(this.canvas);
    this.root.classList.add("drawing");
  }

  show(view) {
    const { canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
    const ctx = canvas.getContext("2d");
    ctx.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(ctx, { font: "11px system-ui, sans-serif", textAlign: "center", lineJoin: "round" });
    const point = view.estimates.findLast(({ t }) => t <= view.to);
    if (!point) return;
    const unknown = this.needs.filter((state) => point.x[this.shape.states.indexOf(state)] === null);
    if (unknown.length) return label(ctx, `Still unknown: ${unknown.join(", ")}`, width / 2, height / 2);
    // A late reading's truth is of an earlier time.
    const truth = view.readings.findLast((each) => each.truth && each.read_at === point.t)?.truth;
    const named = (values) => values && Object.fromEntries(this.shape.drawn.map((state, index) => [state, values[index]]));
    this.paint(ctx, width, height, { view, point, x: named(point.x), sd: named(point.sd), truth: named(truth) });
  }
}

function stroke(ctx, corners, name, width, dash = []) {
  ctx.beginPath();
  for (const corner of corners) ctx.lineTo(...corner);
  Object.assign(ctx, { strokeStyle: colour(name), lineWidth: width });
  ctx.setLineDash(dash);
  ctx.stroke();
  ctx.setLineDash([]);
}

function fill(ctx, name, alpha, trace) {
  ctx.beginPath();
  trace();
  Object.assign(ctx, { fillStyle: colour(name), globalAlpha: alpha });
  ctx.fill();
  ctx.globalAlpha = 1;
}

function label(ctx, text, across, down) {
  ctx.fillStyle = colour("muted");
  ctx.fillText(text, across, down);
}

const roundStep = (size) => [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(size))).find((step) => step >= size);

export class TrackDrawing extends Drawing {
  constructor(shape) {
    const names = shape.plane.map((index) => shape.states[index]);
    super(`Track: ${names.join(", ")}`, shape, names);
    this.value.textContent = "with its 95% ellipse";
  }

  paint(ctx, width, height, { view, point }) {
    const [i, j] = this.shape.plane;
    const path = view.estimates.filter(({ t, x }) => t <= view.to && x[i] !== null && x[j] !== null).map(({ x }) => [x[i], x[j]]);
    // Only the newest estimate comes with its correlation.
    const P = view.planeP ?? [[point.sd[i] ** 2, 0], [0, point.sd[j] ** 2]];
    const [mean, half] = [(P[0][0] + P[1][1]) / 2, Math.hypot((P[0][0] - P[1][1]) / 2, P[0][1])];
    const radii = [mean + half, Math.max(mean - half, 0)].map((variance) => Math.sqrt(5.991 * variance));
    const limits = [0, 1].map((axis) => {
      const values = [...path.map((corner) => corner[axis]), ...[-1, 1].map((side) => path.at(-1)[axis] + side * radii[0])];
      return [Math.min(...values), Math.max(...values)];
    });
    const scale = Math.min(...limits.map(([low, high], axis) => ([width, height][axis] - 16) / (high - low || 1)));
    const at = ([a, b]) => [width / 2 + scale * (a - (limits[0][0] + limits[0][1]) / 2), height / 2 - scale * (b - (limits[1][0] + limits[1][1]) / 2)];
    stroke(ctx, path.map(at), "estimate", 1.5);
    const truths = view.readings.filter(({ truth, status }) => truth && status !== "revised" && truth[i] !== null && truth[j] !== null);
    stroke(ctx, truths.map(({ truth }) => at([truth[i], truth[j]])), "truth", 1, [4, 3]);
    const angle = -Math.atan2(2 * P[0][1], P[0][0] - P[1][1]) / 2;
    fill(ctx, "estimate", 0.3, () => ctx.ellipse(...at(path.at(-1)), radii[0] * scale, radii[1] * scale, angle, 0, 7));
    fill(ctx, "estimate", 1, () => ctx.arc(...at(path.at(-1)), 2.5, 0, 7));
    const bar = roundStep(40 / scale);
    stroke(ctx, [[8, height - 8], [8 + bar * scale, height - 8]], "muted", 2);
    label(ctx, `${figure(bar)} ${this.shape.units[i]}`, 8 + (bar * scale) / 2, height - 13);
  }
}

export class CartDrawing extends Drawing {
  constructor(shape) {
    super("The cart", shape, ["x", "theta"]);
    this.centre = null;
  }

  paint(ctx, width, height, { x, sd, truth }) {
    const [perMetre, rod, rail] = [200, 60, height / 2 + 12];
    const reach = (width / 2 - rod - 10) / perMetre;
    this.centre = Math.max(x.x - reach, Math.min(x.x + reach, this.centre ?? 0)); // the view follows at its edges
    const across = (metres) => width / 2 + (metres - this.centre) * perMetre;
    stroke(ctx, [[0, rail + 17], [width, rail + 17]], "line", 3);
    for (let step = -12; step <= 12; step++) {
      const metres = (Math.round(this.centre * 2) + step) / 2;
      label(ctx, `${metres} m`, across(metres), rail + 34);
    }
    const turn = this.shape.periods[this.shape.states.indexOf("theta")] ?? 2 * Math.PI;
    const radians = (angle) => (2 * Math.PI * angle) / turn;
    const tip = ({ x, theta }) => [across(x) + rod * Math.sin(radians(theta)), rail - 10 - rod * Math.cos(radians(theta))];
    const pivot = [across(x.x), rail - 10];
    const spread = Math.min(2 * radians(sd.theta), Math.PI);
    fill(ctx, "estimate", 0.22, () => {
      ctx.moveTo(...pivot);
      ctx.arc(...pivot, rod + 9, radians(x.theta) - Math.PI / 2 - spread, radians(x.theta) - Math.PI / 2 + spread);
    });
    fill(ctx, "estimate", 1, () => ctx.roundRect(pivot[0] - 30, rail - 10, 60, 19, 4));
    for (const side of [-18, 18]) fill(ctx, "muted", 1, () => ctx.arc(pivot[0] + side, rail + 10, 5.5, 0, 7));
    stroke(ctx, [pivot, tip(x)], "estimate", 3);
    fill(ctx, "estimate", 1, () => ctx.arc(...tip(x), 7, 0, 7));
    if (truth && truth.x !== null && truth.theta !== null) stroke(ctx, [[across(truth.x), rail - 10], tip(truth)], "truth", 1.2, [4, 3]);
  }
}

export class QueueDrawing extends Drawing {
  constructor(shape) {
    super("The router's queue", shape, ["q"]);
    this.longest = 400;
  }

  paint(ctx, width, height, { x, sd, truth }) {
    while (x.q > this.longest && this.longest < 1e9) this.longest *= 2;
    const [left, right, top, depth] = [92, width - 62, 42, 52];
    const across = (packets) => right - ((right - left) * Math.max(0, Math.min(packets, this.longest))) / this.longest;
    const middle = top + depth / 2;
    for (let packet = right - 7; packet + 3 >= across(x.q); packet -= 7) fill(ctx, "estimate", 1, () => ctx.roundRect(packet, top + 5, 5, depth - 10, 1.5));
    fill(ctx, "estimate", 0.25, () => ctx.rect(across(x.q + 2 * sd.q), top, across(x.q - 2 * sd.q) - across(x.q + 2 * sd.q), depth));
    stroke(ctx, [[left, top], [right, top], [right, top + depth], [left, top + depth]], "muted", 2);
    if (truth && truth.q !== null) stroke(ctx, [[across(truth.q), top - 9], [across(truth.q), top + depth + 6]], "truth", 1.2, [4, 3]);
    for (const share of [0, 0.25, 0.5, 0.75, 1]) label(ctx, share * this.longest, across(share * this.longest), top + depth + 18);
    label(ctx, `${Math.round(x.q)} packets`, across(x.q), top - 14);
    for (const offset of [-16, 0, 16]) {
      stroke(ctx, [[14, middle + 1.5 * offset], [left - 12, middle + offset / 2]], "reading", Math.max(1, Math.min(x.W / 6, 6)));
    }
    label(ctx, `window ${figure(x.W, 3)}`, 42, top - 14);
    stroke(ctx, [[right + 6, middle], [width - 12, middle]], "muted", 2);
    stroke(ctx, [[width - 20, middle - 6], [width - 12, middle], [width - 20, middle + 6]], "muted", 2);
    label(ctx, "link", right + 28, middle - 10);
  }
}
