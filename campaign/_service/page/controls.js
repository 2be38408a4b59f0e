// One input's control: a list of choices, or a slider with a box for an exact value.

import { digitsFor, exact, html, number, roundStep, rounded, show } from "./common.js";

const STEPS = 1000;
const LONG_CHOICE = 20; // characters
const ARROWS = { ArrowUp: 1, ArrowDown: -1, PageUp: 10, PageDown: -10 };
const SLIDER_ARROWS = { ...ARROWS, ArrowRight: 1, ArrowLeft: -1 };

export function middle(input) {
  return input.choices.length ? input.choices[0] : valueAt(input, 0.5);
}

function valueAt({ low, high, log, integer }, share) {
  const value = log ? low * (high / low) ** share : low + (high - low) * share;
  const step = (log ? value * Math.log(high / low) : high - low) / 100;
  return Math.min(Math.max(integer ? Math.round(value) : rounded(value, digitsFor(value, step)), low), high);
}

const shareOf = ({ low, high, log }, value) =>
  (log ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low)) || 0;

export const boxText = (value) => exact(value).replace("−", "-");

export const parseNumber = (text) => (text.trim() && Number.isFinite(Number(text)) ? Number(text) : NaN);

// An input's value from its text in the address, or NaN if it has none.
export const valueOf = ({ choices }, text) =>
  choices.length ? (choices.find((choice) => String(choice) === text) ?? NaN) : parseNumber(text);

// A browser's own step of 1 suits neither nanofarads nor pascals.
export function onArrows(node, move) {
  node.onkeydown = (event) => {
    const steps = (node.type === "range" ? SLIDER_ARROWS : ARROWS)[event.key];
    if (!steps || event.altKey) return;
    event.preventDefault();
    move(steps);
  };
}

export function control(name, input, value, onChange) {
  const label = html("span", {}, name);
  if (input.choices.length) {
    const list = html("select", { "aria-label": name }, ...input.choices.map((c) => html("option", { title: c }, String(c))));
    const spelled = html("small"); // a list cannot wrap, so a long choice is repeated under it
    const spell = () => show(spelled, list.value.length > LONG_CHOICE ? list.value : "");
    list.selectedIndex = input.choices.indexOf(value);
    list.onchange = () => {
      spell();
      onChange(input.choices[list.selectedIndex]);
    };
    spell();
    return html("div", { class: "control choice" }, label, list, spelled);
  }
  const { low, high, log, integer } = input;
  const steps = integer && !log ? Math.min(high - low, STEPS) || 1 : STEPS;
  const box = html("input", { type: "number", step: integer ? 1 : "any", required: "", "aria-label": `${name}, exact value` });
  const slider = html("input", { type: "range", min: 0, max: steps, "aria-label": name });
  box.value = Number.isNaN(value) ? "" : boxText(value);
  slider.value = steps * shareOf(input, value);
  slider.disabled = low === high;
  slider.oninput = () => {
    box.value = boxText(valueAt(input, slider.value / steps));
    onChange(box.valueAsNumber);
  };
  box.oninput = () => {
    if (box.value) slider.value = steps * shareOf(input, box.valueAsNumber);
    onChange(box.value);
  };
  if (!integer && low < high) {
    onArrows(box, (moves) => {
      const start = box.value ? box.valueAsNumber : middle(input);
      const step = roundStep(((log && Math.abs(start)) || high - low) / 100);
      box.value = boxText((Math.round(start / step) + moves) * step);
      box.oninput();
    });
  }
  const digits = Math.max(digitsFor(high, high - low) + 1, 4);
  const ends = [number(low, digits), log ? "log scale" : "", number(high, digits)];
  return html("div", { class: "control" }, label, box, slider, html("small", {}, ...ends.map((end) => html("span", {}, end))));
}
