// Sliders move the inputs, and the predicted distribution follows.
//
// All that the user has set is in `view`, which the address mirrors: `output`, `at.INPUT`,
// `threshold.OUTPUT`, and an `of` for each further quantity.

import { saveView } from "./address.js";
import { QUANTILES, marksOf, showAnswers } from "./answers.js";
import { Chart } from "./chart.js";
import { api, byId, count, digitsFor, html, percent, roundStep, rounded, show, tell } from "./common.js";
import { boxText, control, middle, onArrows, parseNumber, valueOf } from "./controls.js";
import { WholeRuns } from "./whole_runs.js";

const BAND_DELAY = 300; // ms. A band costs many predictions, so it waits until the sliders rest.

export class Explorer {
  constructor() {
    this.chart = new Chart(byId("chart"));
    this.wholeRuns = new WholeRuns((point) => this.moveTo(point));
    this.version = 0;
    byId("output").onchange = ({ target }) => this.chooseOutput(target.value);
    byId("threshold").oninput = ({ target }) => this.set(`threshold.${this.output}`, target.value);
    byId("threshold-slider").oninput = ({ target }) => {
      const [from, to] = this.chart.range ?? [];
      this.moveThreshold(from + ((to - from) * target.value) / target.max, 0);
    };
    for (const id of ["threshold", "threshold-slider"]) onArrows(byId(id), (steps) => this.moveThreshold(this.threshold, steps));
    byId("quantity").oninput = () => tell(byId("quantity-error"), "");
    byId("ask").onsubmit = (event) => {
      event.preventDefault();
      this.addQuantity(byId("quantity").value.trim());
    };
    byId("answers").onclick = ({ target }) => {
      if (target.matches("button")) this.setQuantities(this.texts.filter((text) => text !== target.value));
    };
  }

  // Undefined until one has been picked for this output, and NaN while its box is empty.
  get threshold() {
    const text = this.view.get(`threshold.${this.output}`);
    return text === null ? undefined : parseNumber(text);
  }

  get texts() {
    return [...new Set(this.view.getAll("of"))];
  }

  // Take the view from the address. A bare link to the same campaign keeps the present view.
  open(id, view) {
    if (id !== this.id || String(view)) Object.assign(this, { id, view, output: null, layout: null });
    this.fingerprint = null;
  }

  // Called with every poll. It acts on a new address or a refit.
  update({ emulators: numbers, curves }) {
    const emulators = { ...numbers, ...curves };
    const outputs = Object.keys(emulators);
    const fingerprint = JSON.stringify(emulators);
    byId("explorer").hidden = !outputs.length;
    if (fingerprint === this.fingerprint) return;
    Object.assign(this, { emulators, curves, fingerprint });
    this.wholeRuns.offer(this.id, outputs, Object.keys(curves));
    if (!outputs.length) return;
    show(byId("output"), ...outputs.map((name) => html("option", { value: name }, name)));
    byId("output").hidden = outputs.length < 2;
    this.chooseOutput(this.view.get("output") ?? outputs[0]);
  }

  chooseOutput(wanted) {
    const output = Object.hasOwn(this.emulators, wanted) ? wanted : Object.keys(this.emulators)[0];
    if (output !== this.output) {
      Object.assign(this, { output, refused: new Map() });
      this.chart.reset();
      this.blank("");
      byId("threshold").value = Number.isFinite(this.threshold) ? boxText(this.threshold) : "";
    }
    this.notice = output === wanted ? "" : `This campaign has no output ${wanted}, so ${output} is shown.`;
    this.view.set("output", output);
    byId("output").value = output;
    byId("explorer").classList.toggle("of-curve", Object.hasOwn(this.curves, output));
    show(byId("axis"), output);
    const { inputs, info, verdict } = this.emulators[output];
    byId("verdict").className = `badge ${verdict.tone}`;
    show(byId("verdict"), verdict.word);
    const advice = verdict.tone === "good" ? [] : [verdict.advice, ...verdict.cautions.map((text) => `Caution: ${text}`)];
    // A curve has no panel of answers, where these notes otherwise stand.
    const notes = Object.hasOwn(this.curves, output) ? [this.notice, ...this.staleNotes()] : [];
    tell(byId("advice"), [...advice, ...notes].filter(Boolean).join(" "));
    const error = verdict.error_unit ? `Held-out error is ${percent(info.error)} of ${verdict.error_unit} · ` : "";
    show(byId("quality"), error + `${count(info.points, "point")}, ${count(info.runs, "run")}`.replaceAll(" ", "\u00a0"));
    if (JSON.stringify(inputs) !== this.layout) this.layOut(inputs);
    this.refresh();
  }

  layOut(inputs) {
    this.layout = JSON.stringify(inputs);
    const controls = Object.entries(inputs).map(([name, input]) => {
      const key = `at.${name}`;
      if (!this.view.has(key)) this.view.set(key, middle(input));
      return control(name, input, valueOf(input, this.view.get(key)), (value) => this.set(key, value));
    });
    byId("inputs").replaceChildren(...controls);
  }

  moveTo(point) {
    const { inputs } = this.emulators[this.output];
    for (const [name, value] of Object.entries(point)) {
      const { choices, integer, log, low, high } = inputs[name];
      const step = (log ? value * Math.log(high / low) : high - low) / 1000; // so that it fits its box
      this.view.set(`at.${name}`, choices.length || integer ? value : rounded(value, digitsFor(value, step)));
    }
    this.layOut(inputs);
    this.refresh();
  }

  set(key, value) {
    this.view.set(key, value);
    this.refresh();
  }

  // Move to a round value: the one nearest to `start`, or a number of steps from it.
  moveThreshold(start, steps) {
    if (!this.chart.range) return;
    const [from, to] = this.chart.range;
    const step = Math.max(roundStep((to - from) / 200), this.chart.whole ? 1 : 0);
    const value = rounded((Math.round((Number.isFinite(start) ? start : (from + to) / 2) / step) + steps) * step, 15);
    byId("threshold").value = boxText(value);
    this.set(`threshold.${this.output}`, value);
  }

  // The service alone knows what a quantity is. `gain:q0.01` also switches to the output gain.
  async addQuantity(typed) {
    const named = Object.keys(this.emulators).find((name) => typed.startsWith(`${name}:`));
    const text = named ? typed.slice(named.length + 1) : typed;
    if (!text) return;
    const reason = await this.refusalOf(text, named ?? this.output);
    tell(byId("quantity-error"), reason);
    if (reason) return;
    byId("quantity").value = "";
    if (named) this.chooseOutput(named);
    this.setQuantities([...this.texts, text]);
  }

  setQuantities(texts) {
    this.view.delete("of");
    for (const text of new Set(texts)) this.view.append("of", text);
    this.refresh();
  }

  async refusalOf(text, output) {
    const at = Object.fromEntries(Object.entries(this.emulators[output].inputs).map(([name, input]) => [name, middle(input)]));
    const reason = ({ status, message }) => (status === 422 ? message.replace(/^of\S*: /, "") : "");
    return api(`/${this.id}/predict`, { at, output, of: [text] }).then(() => "", reason);
  }

  // One request at a time. When it returns, the next asks about wherever the sliders are by then.
  async refresh() {
    saveView(this.id, this.view);
    this.version += 1;
    clearTimeout(this.timer);
    if (this.busy) return;
    this.busy = true;
    for (let asked; asked !== this.version; ) {
      asked = this.version;
      byId("explorer").classList.add("waiting");
      await this.ask(false);
      byId("explorer").classList.remove("waiting");
    }
    this.busy = false;
    this.timer = setTimeout(() => this.askBand(), BAND_DELAY);
  }

  // Bands for places that the sliders have left would pile up in the service, and delay this one.
  async askBand() {
    const { version } = this;
    await this.banding;
    if (version === this.version && this.chart.scene) this.banding = this.ask(true);
  }

  async ask(band) {
    const { id, output, threshold, version, refused } = this;
    const inputs = Object.entries(this.emulators[output]?.inputs ?? {});
    const at = inputs.map(([name, input]) => [name, valueOf(input, this.view.get(`at.${name}`))]);
    const missing = at.filter(([, value]) => Number.isNaN(value)).map(([name]) => name);
    if (!band) this.wholeRuns.follow(missing.length ? null : Object.fromEntries(at), output);
    if (missing.length) return this.blank(`Give a value for ${missing.join(", ")}.`);
    if (Object.hasOwn(this.curves, output)) return;
    const of = this.texts.filter((text) => !refused.has(text));
    const [quantiles, below] = [QUANTILES.map(([, p]) => p), [threshold].filter(Number.isFinite)];
    const isOutdated = () => id !== this.id || output !== this.output || (band && version !== this.version);
    try {
      const answer = await api(`/${id}/predict`, { at: Object.fromEntries(at), output, band, density: true, quantiles, below, of });
      if (isOutdated()) return;
      if (this.threshold === undefined) this.pickThreshold(answer);
      else if (threshold !== undefined) this.present({ ...answer, of }, threshold);
    } catch (error) {
      if (!error.status) this.fingerprint = null; // the service is away: ask again when it is back
      if (isOutdated()) return;
      if (band) return tell(byId("caution"), `There are no bands: ${error.message}`);
      // A quantity from a link, or for another output, must not hide the other answers.
      const reasons = /^of\b/.test(error.message) ? await Promise.all(of.map((text) => this.refusalOf(text, output))) : [];
      reasons.forEach((reason, index) => reason && refused.set(of[index], reason));
      if (reasons.some(Boolean)) this.refresh();
      else this.blank(error.message);
    }
  }

  pickThreshold({ density: { y }, std, "q0.05": low }) {
    const value = y[0] < 0 && y.at(-1) > 0 ? 0 : rounded(low, digitsFor(low, std));
    byId("threshold").value = boxText(value);
    this.set(`threshold.${this.output}`, value);
  }

  blank(reason) {
    this.chart.clear();
    showAnswers(null, this);
    tell(byId("caution"), reason);
  }

  present(answer, threshold) {
    const { chart, output, texts, refused } = this;
    chart.frame(answer.density);
    chart.draw({ density: answer.density, threshold, marks: marksOf(answer) });
    const [from, to] = chart.range;
    const slider = byId("threshold-slider");
    if (Number.isFinite(this.threshold)) slider.value = (slider.max * (this.threshold - from)) / (to - from);
    showAnswers(answer, { output, threshold, texts, refused });
    const cautions = [
      this.notice,
      answer.outside.length && `Beyond the runs in ${answer.outside.join(", ")}: these answers are a guess.`,
      answer.past_reach && `Rarer than the runs can show: ${answer.past_reach.join(", ")}. Go by the band.`,
      ...this.staleNotes(),
    ];
    tell(byId("caution"), cautions.filter(Boolean).join(" "));
  }

  staleNotes() {
    const { newer_runs: newer, redefined } = this.emulators[this.output];
    return [
      newer && `This emulator is older than ${count(newer, "run")}.`,
      redefined && `This emulator is older than the definition of ${this.output} under [outputs].`,
    ];
  }
}
