// The address's fragment is empty for the queue, or else a campaign's id.

import { Card } from "./card.js";
import { api, byId, figure, html, rate, show, whole } from "./common.js";
import { Explorer } from "./explorer.js";

const POLL_DELAY = 1000; // ms
const LOGS_SHOWN = 5;

const cards = new Map();
const explorer = new Explorer();
let opened = {};
let timer;
let turn = 0;

function showQueue(entries) {
  const within = (...states) => entries.filter(({ state }) => states.includes(state));
  const sum = (some, key) => some.reduce((total, { status }) => total + (status?.[key] ?? 0), 0);
  const speed = sum(within("running"), "runs_per_second");
  show(
    byId("totals"),
    figure("Running", whole(within("running", "fitting").length)),
    figure("Waiting", whole(within("queued").length)),
    figure("Runs done", whole(sum(entries, "done"))),
    figure("Rate", speed ? rate(speed) : "–"),
  );
  const nodes = entries.map((entry) => {
    if (!cards.has(entry.id)) cards.set(entry.id, new Card(entry.id, { linked: true }));
    cards.get(entry.id).update(entry);
    return cards.get(entry.id).node;
  });
  const shown = byId("cards").children;
  if (nodes.length !== shown.length || nodes.some((node, index) => node !== shown[index])) {
    byId("cards").replaceChildren(...nodes);
  }
  byId("empty").hidden = entries.length > 0;
}

function showCampaign(entry) {
  if (opened.id !== entry.id) {
    opened = { id: entry.id, card: new Card(entry.id, { linked: false }), logs: 0 };
    byId("summary").replaceChildren(opened.card.node);
    byId("logs").replaceChildren();
  }
  opened.card.update(entry);
  explorer.update(entry);
  byId("back").hidden = isLoneStudy(entry);
  byId("unfitted").hidden = !byId("explorer").hidden || entry.state === "failed";
  byId("failures").hidden = !entry.status?.failed;
  if (entry.status?.failed) showFailures(entry);
}

async function showFailures({ id, status }) {
  const row = ([cause, runs]) => html("p", { class: "cause" }, html("b", {}, whole(runs)), html("span", {}, cause));
  const spots = status.hot_spots.map((spot) => html("p", { class: "message" }, `${spot}.`));
  show(byId("causes"), ...Object.entries(status.failures).map(row), ...spots);
  const wanted = Math.min(status.failed, LOGS_SHOWN);
  if (opened.logs === wanted) return;
  opened.logs = wanted;
  const { runs } = await api(`/${id}/failures?limit=${wanted}`).catch(() => ({ runs: [] }));
  const log = ({ point, replicate, cause, log }) =>
    html("details", {}, html("summary", {}, `Point ${point}, replicate ${replicate}`), html("pre", {}, log || cause));
  if (opened.id !== id) return;
  opened.logs = runs.length;
  byId("logs").replaceChildren(...runs.map(log));
}

const isLoneStudy = ({ submitted, folder }) => submitted === null && folder !== null;

function showLink(text, good) {
  byId("link").className = good ? "live" : "lost";
  show(byId("link"), text);
}

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  const id = location.hash.slice(1);
  try {
    const content = await api(id && `/${encodeURIComponent(id)}`);
    if (mine !== turn) return;
    if (!id && content.some(isLoneStudy)) return location.replace(`#${content[0].id}`);
    byId("queue").hidden = Boolean(id);
    byId("campaign").hidden = !id;
    document.title = id ? `${content.name} · Campaign` : "Campaign";
    (id ? showCampaign : showQueue)(content);
    showLink("Live", true);
  } catch (error) {
    if (mine !== turn) return;
    if (error.status === 404) return location.replace("#");
    showLink(error.status === 401 ? "The token has changed: reload" : error.status ? error.message : "Reconnecting…", false);
  }
  if (!document.hidden) timer = setTimeout(poll, POLL_DELAY);
}

history.replaceState(null, "", location.pathname + location.hash); // the token is in a cookie now
addEventListener("hashchange", poll);
document.addEventListener("visibilitychange", poll);
poll();
