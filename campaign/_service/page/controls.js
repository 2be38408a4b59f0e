// One input's control: a list of choices, or a slider with a box for an exact value.

import { digitsFor, exact, html, number, rounded } from "./common.js";

const STEPS = 1000;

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

export function control(name, input, value, onChange) {
  const label = html("span", {}, name);
  if (input.choices.length) {
    const list = html("select", { "aria-label": name }, ...input.choices.map((c) => html("option", {}, String(c))));
    list.selectedIndex = input.choices.indexOf(value);
    list.onchange = () => onChange(input.choices[list.selectedIndex]);
    return html("div", { class: "control" }, label, list);
  }
  const { low, high, log, integer } = input;
  const steps = integer && !log ? Math.min(high - low, STEPS) || 1 : STEPS;
  const box = html("input", { type: "number", step: integer ? 1 : "any", "aria-label": `${name}, exact value` });
  const slider = html("input", { type: "range", min: 0, max: steps, "aria-label": name });
  box.value = boxText(value);
  slider.value = steps * shareOf(input, value);
  slider.disabled = low === high;
  slider.oninput = () => {
    box.value = boxText(valueAt(input, slider.value / steps));
    onChange(box.valueAsNumber);
  };
  box.oninput = () => {
    if (!Number.isFinite(box.valueAsNumber)) return;
    slider.value = steps * shareOf(input, box.valueAsNumber);
    onChange(box.valueAsNumber);
  };
  const digits = Math.max(digitsFor(high, high - low) + 1, 4);
  const ends = [number(low, digits), log ? "log scale" : "", number(high, digits)];
  return html("div", { class: "control" }, label, box, slider, html("small", {}, ...ends.map((end) => html("span", {}, end))));
}
