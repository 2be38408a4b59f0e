// The runs in progress: where each one is, and for how long it has run.

import { readAddress } from "./address.js";
import { api, byId, duration, html, number, show, whole } from "./common.js";

const MAX_ROWS = 200;

let shownId;
let busy = false;

export async function showRuns({ id, status }) {
  if (id !== shownId || !status?.pending) byId("runs").hidden = true;
  shownId = id;
  if (busy || !status?.pending) return;
  busy = true;
  const runs = await api(`/${id}/runs`).catch(() => null); // the next poll tries again
  busy = false;
  if (!runs || readAddress().id !== id) return;
  byId("runs").hidden = runs.length === 0;
  show(byId("run-rows"), ...runs.slice(0, MAX_ROWS).map(row));
  const cost = `${hours(status.core_hours)} core-hours spent, ${hours(status.core_hours_lost)} lost`;
  const more = runs.length > MAX_ROWS ? ` · the first ${MAX_ROWS} are shown` : "";
  show(byId("runs-note"), `${whole(status.running)} running, ${whole(status.queued)} queued · ${cost}${more}`);
}

const hours = (x) => number(Number(x.toFixed(4)), 3);

function row({ point, replicate, state, host, job, seconds, segments, folder }) {
  const cells = [point, replicate, state, host, job, duration(seconds), segments, folder];
  return html("tr", {}, ...cells.map((cell) => html("td", {}, String(cell ?? "–"))));
}
