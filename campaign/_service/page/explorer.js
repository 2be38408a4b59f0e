// Sliders move the inputs, and the predicted law follows.

import { Chart } from "./chart.js";
import { api, byId, count, digitsFor, exact, figure, html, number, percent, rounded, show, tell } from "./common.js";
import { boxText, control, middle } from "./controls.js";

const QUANTILES = [["5%", 0.05], ["median", 0.5], ["95%", 0.95]];
const BAND_DELAY = 300; // ms. A band costs a hundred predictions, so it waits for the hand to rest.

export class Explorer {
  constructor() {
    this.chart = new Chart(byId("chart"));
    this.version = 0;
    byId("output").onchange = () => this.choose();
    byId("threshold").oninput = ({ target }) => {
      if (Number.isFinite(target.valueAsNumber)) this.setThreshold(target.valueAsNumber);
    };
    byId("threshold-slider").oninput = ({ target }) => {
      if (!this.chart.range) return;
      const [from, to] = this.chart.range;
      const value = from + ((to - from) * target.value) / target.max;
      this.setThreshold(rounded(value, digitsFor(value, (to - from) / 100)));
      byId("threshold").value = boxText(this.threshold);
    };
  }

  // Called with every poll. It acts on a change of campaign or a refit.
  update({ id, emulators }) {
    const outputs = Object.keys(emulators);
    const fingerprint = JSON.stringify([id, emulators]);
    byId("explorer").hidden = !outputs.length;
    if (fingerprint === this.fingerprint || !outputs.length) return;
    if (id !== this.id) [this.at, this.output, this.layout] = [new Map(), null, null];
    Object.assign(this, { id, emulators, fingerprint });
    show(byId("output"), ...outputs.map((name) => html("option", { value: name }, name)));
    byId("output").value = outputs.includes(this.output) ? this.output : outputs[0];
    byId("output").hidden = outputs.length < 2;
    this.choose();
  }

  choose() {
    if (byId("output").value !== this.output) {
      [this.output, this.threshold] = [byId("output").value, null];
      this.chart.reset();
      byId("answers").replaceChildren();
      byId("threshold").value = "";
    }
    const { inputs, info } = this.emulators[this.output];
    byId("verdict").className = `badge ${info.verdict === "trust it" ? "done" : "stopped"}`;
    tell(byId("verdict"), info.verdict ?? "");
    const error = info.error == null ? "" : `Held-out error is ${percent(info.error)} of a standard deviation · `;
    show(byId("quality"), error + `${count(info.points, "point")}, ${count(info.runs, "run")}`.replaceAll(" ", "\u00a0"));
    if (JSON.stringify(inputs) !== this.layout) this.layOut(inputs);
    this.refresh();
  }

  layOut(inputs) {
    const [old, entries] = [this.at, Object.entries(inputs)];
    const fits = (value, { choices }) => value !== undefined && (!choices.length || choices.includes(value));
    this.layout = JSON.stringify(inputs);
    this.at = new Map(entries.map(([name, input]) => [name, fits(old.get(name), input) ? old.get(name) : middle(input)]));
    const setter = (name) => (value) => {
      this.at.set(name, value);
      this.refresh();
    };
    byId("inputs").replaceChildren(...entries.map(([name, input]) => control(name, input, this.at.get(name), setter(name))));
  }

  setThreshold(value) {
    this.threshold = value;
    this.refresh();
  }

  // One request at a time; when it returns, the next asks about wherever the sliders are by then.
  async refresh() {
    this.version += 1;
    clearTimeout(this.timer);
    if (this.busy) return;
    this.busy = true;
    for (let asked; asked !== this.version; ) {
      asked = this.version;
      await this.ask(false);
    }
    this.busy = false;
    this.timer = setTimeout(() => this.askBand(), BAND_DELAY);
  }

  // Bands for places that the sliders have left would pile up in the service, and delay this one.
  async askBand() {
    const { version } = this;
    await this.banding;
    if (version === this.version) this.banding = this.ask(true);
  }

  async ask(band) {
    const { id, output, threshold, version } = this;
    const at = Object.fromEntries(this.at);
    const query = { at, output, band, density: true, quantiles: QUANTILES.map(([, p]) => p), below: [threshold ?? 0] };
    try {
      const answer = await api(`/${id}/predict`, query);
      if (id !== this.id || output !== this.output || (band && version !== this.version)) return;
      if (this.threshold === null) this.pickThreshold(answer);
      else if (threshold !== null) this.present(answer, threshold);
    } catch (error) {
      if (version === this.version) tell(byId("caution"), error.message);
      if (!error.status) this.fingerprint = null; // the service is away: ask again when it is back
    }
  }

  pickThreshold({ density: { y }, std, "q0.05": low }) {
    const value = y[0] < 0 && y.at(-1) > 0 ? 0 : rounded(low, digitsFor(low, std));
    byId("threshold").value = boxText(value);
    this.setThreshold(value);
  }

  present(answer, threshold) {
    const { chart, output } = this;
    chart.frame(answer.density);
    chart.draw({ density: answer.density, threshold, label: output, marks: QUANTILES.map(([name, p]) => [name, answer[`q${p}`]]) });
    const [from, to] = chart.range;
    byId("threshold-slider").value = (byId("threshold-slider").max * (threshold - from)) / (to - from);
    const value = (y) => number(y, Math.max(digitsFor(y, answer.std / 10), 3));
    const cell = (label, key, format = value, attributes = {}) =>
      figure(label, format(answer[key]), answer.band?.[key].map(format).join(" to ") ?? "\u00a0", attributes);
    const below = Object.keys(answer).find((key) => key.startsWith("below:"));
    show(
      byId("answers"),
      cell(`P(${output} ≤ ${exact(threshold)})`, below, percent, { id: "chance" }),
      ...QUANTILES.map(([name, p]) => cell(p === 0.5 ? "Median" : `${name} quantile`, `q${p}`)),
      cell("Mean", "mean"),
      cell("Std. deviation", "std"),
      html("p", { class: "muted" }, "Under each answer is its 90% band, which shows the emulator’s own error."),
    );
    const newer = this.emulators[output].newer_runs;
    const cautions = [
      answer.outside.length && `Outside the design in ${answer.outside.join(", ")}: these answers are a guess.`,
      newer && `This emulator is older than ${count(newer, "run")}.`,
    ];
    tell(byId("caution"), cautions.filter(Boolean).join(" "));
  }
}
