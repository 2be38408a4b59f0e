// Drawn runs beside real ones: a curve's fan, and a pair of outputs.

import { api, byId, digitsFor, html, number, roundStep, show, svg, tell } from "./common.js";

const [TOP, RIGHT, BOTTOM, LEFT] = [8, 14, 40, 62];
const CURVES = 5;

export class WholeRuns {
  // `moveTo` takes the inputs of a design point.
  constructor(moveTo) {
    this.panel = byId("whole");
    this.panel.ontoggle = () => this.refresh();
    for (const id of ["pair-x", "pair-y"]) byId(id).onchange = () => this.draw();
    byId("nearest").onclick = () => moveTo(this.answer.nearest);
    new ResizeObserver(() => this.draw()).observe(this.panel);
  }

  // Without curves the panel starts closed, since opening it may take a fit.
  offer(id, outputs, curves) {
    if (id !== this.id) Object.assign(this, { id, answer: null, wanted: null });
    if (curves.length !== this.curves?.length) this.panel.open = curves.length > 0;
    this.curves = curves;
    this.panel.hidden = !curves.length && outputs.length < 2;
  }

  follow(at, output) {
    Object.assign(this, { wanted: at, output });
    this.refresh();
  }

  // One request at a time, as in the explorer.
  async refresh() {
    if (this.busy || !this.panel.open || this.panel.hidden) return;
    this.busy = true;
    this.panel.classList.add("waiting");
    for (let asked; asked !== this.wanted; ) {
      asked = this.wanted;
      if (!asked) tell(byId("whole-note"), "Give a value for every input.");
      else if (!this.answer) tell(byId("whole-note"), "Preparing the emulator of whole runs…");
      const failed = ({ message }) => tell(byId("whole-note"), message);
      this.answer = asked && (await api(`/${this.id}/draw`, { at: asked }).catch(failed));
      this.draw();
    }
    this.panel.classList.remove("waiting");
    this.busy = false;
  }

  draw() {
    const { answer } = this;
    byId("whole-charts").hidden = !answer;
    byId("nearest").hidden = !answer || answer.held_out;
    if (!answer) return;
    const point = Object.entries(answer.nearest).map(([name, value]) => `${name} = ${typeof value === "number" ? number(value) : value}`);
    const real = answer.held_out ? "at this design point, which the prediction has not seen" : `at the nearest design point, ${point.join(", ")}`;
    tell(byId("whole-note"), `Blue runs are drawn from the emulator. Amber ones are real, ${real}.`);
    const curves = Object.keys(answer.fans);
    const numbers = Object.keys(answer.drawn).filter((name) => !curves.includes(name));
    byId("fan").parentNode.hidden = !curves.length;
    byId("pair").parentNode.hidden = numbers.length < 2;
    if (curves.length) drawFan(answer, curves.includes(this.output) ? this.output : curves[0]);
    if (numbers.length > 1) drawPair(answer, numbers);
  }
}

function drawFan({ fans, coordinates, along, drawn, real }, name) {
  const [steps, [least, lower, median, upper, most]] = [coordinates[name], fans[name]];
  const [ours, theirs] = [drawn[name].slice(0, CURVES), real[name].slice(0, CURVES)];
  plot(byId("fan"), [along[name], steps], [name, [least, most, ...ours, ...theirs].flat()], (across, up) => {
    const places = (values) => values.flatMap((y, k) => (y === null ? [] : `${across(steps[k])},${up(y)}`));
    const band = (low, high) => svg("polygon", { points: [...places(low), ...places(high).reverse()].join(" "), class: "fan" });
    const line = (kind) => (values) => svg("polyline", { points: places(values).join(" "), class: kind });
    return [band(least, most), band(lower, upper), ...ours.map(line("drawn")), ...theirs.map(line("real")), line("median")(median)];
  });
}

function drawPair({ drawn, real }, numbers) {
  const [x, y] = ["pair-x", "pair-y"].map((id, index) => {
    const name = numbers.includes(byId(id).value) ? byId(id).value : numbers[index];
    show(byId(id), ...numbers.map((each) => html("option", { value: each }, each)));
    return (byId(id).value = name);
  });
  plot(byId("pair"), [x, [...drawn[x], ...real[x]]], [y, [...drawn[y], ...real[y]]], (across, up) => {
    const dots = (runs, kind) =>
      runs[x].flatMap((value, k) => (value === null || runs[y][k] === null ? [] : svg("circle", { cx: across(value), cy: up(runs[y][k]), r: 2.4, class: kind })));
    return [...dots(drawn, "drawn"), ...dots(real, "real")];
  });
}

// Each axis is a label, and the values that it must hold. `marks` gives what to draw.
function plot(node, [xLabel, xs], [yLabel, ys], marks) {
  const { width, height } = node.getBoundingClientRect();
  if (!width) return;
  const [x, y] = [axis(xs, LEFT, width - RIGHT, 80), axis(ys, height - BOTTOM, TOP, 45)];
  const text = (attributes, words) => svg("text", attributes, words);
  node.replaceChildren(
    ...x.ticks.flatMap(([at, words]) => [svg("line", { x1: at, x2: at, y1: TOP, y2: height - BOTTOM }), text({ x: at, y: height - BOTTOM + 15 }, words)]),
    ...y.ticks.flatMap(([at, words]) => [svg("line", { x1: LEFT, x2: width - RIGHT, y1: at, y2: at }), text({ x: LEFT - 5, y: at + 4, class: "end" }, words)]),
    text({ x: (LEFT + width) / 2, y: height - 6 }, xLabel),
    text({ transform: `translate(11, ${(height - BOTTOM) / 2}) rotate(-90)` }, yLabel),
    ...marks(x.place, y.place),
  );
}

function axis(values, start, end, spacing) {
  const known = values.filter((value) => value !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const margin = 0.03 * (high - low) || Math.abs(low) / 100 || 1;
  const [from, to] = [low - margin, high + margin];
  const place = (value) => +(start + ((value - from) / (to - from)) * (end - start)).toFixed(1);
  const step = roundStep(((to - from) * spacing) / Math.abs(end - start));
  const first = Math.ceil(from / step);
  const ticks = Array.from({ length: Math.floor(to / step) - first + 1 }, (_, index) => (first + index) * step);
  return { place, ticks: ticks.map((value) => [place(value), number(value, digitsFor(value, step))]) };
}
