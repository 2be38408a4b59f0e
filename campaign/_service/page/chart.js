// The density, its quantiles, and the area up to the threshold.

import { digitsFor, number, roundStep, svg } from "./common.js";

const TOP = 26;
const BOTTOM = 24;
const SIDE = 8;
const REACH = 5; // cells to each side

export class Chart {
  constructor(node) {
    this.node = node;
    new ResizeObserver(() => this.scene && this.draw(this.scene)).observe(node);
  }

  reset() {
    this.range = this.peak = null;
    this.clear();
  }

  clear() {
    this.scene = null;
    this.node.replaceChildren();
  }

  // The axes move only when they must, so that a slider is seen to move the curve.
  frame({ y, pdf, whole }) {
    this.whole = whole;
    const margin = whole ? 0.6 * (y.length > 1 ? y[1] - y[0] : 1) : 0;
    const [low, high, peak] = [y[0] - margin, y.at(-1) + margin, Math.max(...pdf) || 1];
    const [from, to] = this.range ?? [Infinity, -Infinity];
    const width = high - low;
    if (low < from || high > to) this.range = [Math.min(from, low - 0.3 * width), Math.max(to, high + 0.3 * width)];
    if (this.range[1] - this.range[0] > 8 * width) this.range = [low - width, high + width];
    if (whole && y[0] >= 0) this.range[0] = Math.max(this.range[0], Math.min(low, -0.6)); // a count is never negative
    if (!this.peak || peak > this.peak || peak < this.peak / 4) this.peak = 1.2 * peak;
  }

  draw(scene) {
    this.scene = scene;
    const { density, marks, threshold } = scene;
    const { width, height } = this.node.getBoundingClientRect();
    if (!width) return;
    const [from, to] = this.range;
    const floor = height - BOTTOM;
    const across = (y) => SIDE + ((y - from) / (to - from)) * (width - 2 * SIDE);
    const up = (pdf) => floor - (pdf / this.peak) * (floor - TOP);
    const upright = (x, top, kind) => svg("line", { x1: x, x2: x, y1: top, y2: floor, class: kind });
    const text = (x, y, words) => svg("text", { x, y }, words);
    const d = (density.whole ? bars : curve)(density, across, up);
    const cut = across(density.whole ? Math.floor(threshold) + 0.5 : threshold);
    const [values, step] = ticks(from, to, Math.max(width / 90, 5), density.whole);
    const visible = marks.filter(([, y]) => y !== null && y >= from && y <= to);
    this.node.replaceChildren(
      ...values.map((y) => upright(across(y), TOP, "grid")),
      ...values
        .filter((y) => across(y) > 22 && across(y) < width - 22)
        .map((y) => text(across(y), floor + 18, number(y, digitsFor(y, step)))),
      svg("clipPath", { id: "below" }, svg("rect", { width: Math.min(Math.max(cut, 0), width) || 0, height })),
      svg("path", { d, class: "area" }),
      svg("path", { d, class: "below", "clip-path": "url(#below)" }),
      ...visible.map(([, y]) => upright(across(y), TOP - 4, "mark")),
      ...spaced(visible, across).map(([name, y]) => text(Math.min(Math.max(across(y), 22), width - 22), TOP - 10, name)),
      svg("path", { d, class: "curve", id: "curve" }),
      svg("line", { x1: 0, x2: width, y1: floor, y2: floor, class: "axis" }),
      ...(cut >= 0 && cut <= width ? [upright(cut, TOP, "threshold")] : []),
    );
  }
}

// The marks whose labels do not overlap an earlier one.
function spaced(marks, across) {
  const kept = [];
  for (const mark of marks) if (kept.every(([, y]) => Math.abs(across(y) - across(mark[1])) > 40)) kept.push(mark);
  return kept;
}

// Evens out the ripple between a law's knots, for drawing only. Spikes and gaps stay.
function smoothed(pdf) {
  const peak = Math.max(...pdf);
  if (pdf.filter((value) => value > peak / 2).length < 2 * REACH) return pdf;
  return pdf.map((value, index) => {
    let [total, weights] = [0, 0];
    for (let offset = -REACH; offset <= REACH; offset++) {
      const weight = pdf[index + offset] > 0 ? REACH + 1 - Math.abs(offset) : 0;
      total += weight && weight * pdf[index + offset];
      weights += weight;
    }
    return value > 0 ? total / weights : 0;
  });
}

function curve({ y, pdf }, across, up) {
  const points = smoothed(pdf).map((value, index) => `L${across(y[index]).toFixed(1)},${up(value).toFixed(1)}`);
  return `M${across(y[0]).toFixed(1)},${up(0)}${points.join("")}V${up(0)}`;
}

function bars({ y, pdf }, across, up) {
  const half = 0.4 * (y.length > 1 ? y[1] - y[0] : 1);
  return y.map((value, index) => `M${across(value - half)},${up(0)}V${up(pdf[index])}H${across(value + half)}V${up(0)}`).join("");
}

function ticks(from, to, most, whole) {
  const step = roundStep(Math.max((to - from) / most, whole ? 1 : 0));
  const first = Math.ceil(from / step);
  return [Array.from({ length: Math.floor(to / step) - first + 1 }, (_, index) => (first + index) * step), step];
}
