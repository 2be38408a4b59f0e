// Every text goes in as a text node, so nothing that a user or a simulator wrote becomes markup.

const TIMEOUT = 30_000; // ms

export const byId = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter(Boolean));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS(byId("chart").namespaceURI, tag), attributes, children);

// Leaves a node alone when nothing changed, so that a selection in it survives.
export function show(node, ...children) {
  const same = (child, index) => child.isEqualNode(node.childNodes[index]);
  const nodes = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  if (nodes.length !== node.childNodes.length || !nodes.every(same)) node.replaceChildren(...nodes);
}

// Like `show`, for nodes that have a state of their own, such as the focus.
export function arrange(node, children) {
  const same = (child, index) => child === node.children[index];
  if (children.length !== node.children.length || !children.every(same)) node.replaceChildren(...children);
}

// Shows a message, with what is in backticks as code, or hides the node if there is none.
export function tell(node, text) {
  node.hidden = !text;
  show(node, ...text.split(/`([^`\n]+)`/).map((part, index) => (index % 2 ? html("code", {}, part) : part)));
}

export const figure = (label, value, note, attributes = {}) =>
  html("div", attributes, html("dt", {}, label), html("dd", {}, value), note && html("small", {}, note));

export const address = (path = "") => `api/v1/campaigns${path}`;

export async function api(path, body) {
  const options = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const response = await fetch(address(path), { ...options, signal: AbortSignal.timeout(TIMEOUT) }).catch(() => {
    throw new Error("The service does not answer.");
  });
  if (response.ok) return response.json();
  const { detail } = await response.json().catch(() => ({ detail: "The service met an error; see its log." }));
  throw Object.assign(new Error(detail), { status: response.status });
}

export const whole = (n) => n.toLocaleString("en-US");

export const count = (n, noun) => `${whole(n)} ${noun}${n === 1 ? "" : "s"}`;

export const rounded = (x, digits) => Number(x.toPrecision(digits));

// The least of 1, 2 or 5 times a power of ten that is at least `rough`.
export function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
}

export function number(x, digits = 4) {
  if (x === null) return "–";
  const size = Math.abs(x);
  const plain = !x || (size >= 1e-3 && size < 10 ** Math.max(digits, 6));
  const text = plain ? String(rounded(x, digits)) : rounded(x, digits).toExponential();
  return text.replace("e+", "e").replace(/^-/, "−");
}

// Every digit, and short enough for a box: 3.9e8, not 390000000.
export function exact(x) {
  const [plain, short] = [number(x, 15), rounded(x, 15).toExponential().replace("e+", "e").replace(/^-/, "−")];
  return Math.abs(x) >= 1e5 && short.length < plain.length ? short : plain;
}

// Enough significant digits to tell apart numbers near `x` that differ by `step`.
export const digitsFor = (x, step) =>
  step > 0 && x ? Math.min(Math.max(Math.ceil(Math.log10(Math.abs(x) / step)) + 1, 2), 15) : 6;

export function percent(p) {
  if (p === null) return "–";
  if (p > 0 && p < 1e-4) return "< 0.01%";
  return p < 1 && p > 0.9999 ? "> 99.99%" : `${rounded(100 * p, p > 0.99 && p < 1 ? 4 : 3)}%`;
}

export function duration(seconds) {
  const units = [[172800, 86400, "days"], [7200, 3600, "h"], [120, 60, "min"], [0, 1, "s"]];
  const [, size, unit] = units.find(([from]) => seconds >= from);
  return `${rounded(Math.max(seconds / size, 1), seconds < 10 ? 1 : 2)} ${unit}`;
}

export function rate(perSecond) {
  const units = [[1, "s"], [60, "min"], [3600, "h"], [86400, "day"]];
  const [size, unit] = units.find(([size]) => perSecond * size >= 1) ?? units.at(-1);
  return `${whole(rounded(perSecond * size, 3))} / ${unit}`;
}
