// The numbers under the chart. With no answer, each is a dash: an old number would pass for a new one.

import { byId, digitsFor, exact, figure, html, number, percent, show } from "./common.js";

export const QUANTILES = [["5%", 0.05], ["median", 0.5], ["95%", 0.95]];

// `answer.quantities` describes the texts in `answer.of`. `refused` maps other texts to the reason.
export function showAnswers(answer, { output, threshold, texts, refused }) {
  const value = (y) => number(y, Math.max(digitsFor(y, answer.std / 10), 3));
  const cell = (label, key, format = value, attributes = {}) => {
    const known = answer && key in answer;
    const band = known && answer.band?.[key].map(format).join(" to ");
    return figure(label, known ? format(answer[key]) : "–", band || "\u00a0", attributes);
  };
  const asked = (text) => {
    const { label = text, key, is_chance } = answer?.quantities?.[answer.of.indexOf(text)] ?? {};
    const node = refused.has(text)
      ? figure(text, "–", refused.get(text), { class: "asked refused" })
      : Array.isArray(answer?.[key])
        ? figure(text, "–", "This is a curve. Ask for one number, such as its max.", { class: "asked refused" })
        : cell(label, key, is_chance ? percent : value, { class: "asked" });
    node.firstChild.append(html("button", { type: "button", value: text, "aria-label": `Remove ${text}` }, "×"));
    return node;
  };
  const below = Object.keys(answer ?? {}).find((key) => key.startsWith("below:") && Number(key.slice(6)) === threshold);
  const limit = Number.isFinite(threshold) ? exact(threshold) : "threshold";
  show(
    byId("answers"),
    cell(`P(${output} ≤ ${limit})`, below, percent, { id: "chance" }),
    ...QUANTILES.map(([name, p]) => cell(p === 0.5 ? "Median" : `${name} quantile`, `q${p}`)),
    cell("Mean", "mean"),
    cell("Std. deviation", "std"),
    ...texts.map(asked),
  );
}

// The quantiles to mark on the chart. Where labels would overlap, the earlier ones win.
export function marksOf(answer) {
  const levels = (answer.quantities ?? []).map(({ key }) => Number(key.match(/^q([^:]+)$/)?.[1])).filter(Boolean);
  const [low, median, high] = QUANTILES;
  const marks = [median, ...levels.map((p) => [`${number(100 * p, 6)}%`, p]), low, high];
  const valueAt = (p) => Object.entries(answer).find(([key]) => key[0] === "q" && Number(key.slice(1)) === p)[1];
  return marks.map(([name, p]) => [name, valueAt(p)]);
}
