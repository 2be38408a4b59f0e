// Poll the service, and show the queue or the campaign that the address names.

import { readAddress } from "./address.js";
import { Card } from "./card.js";
import { api, arrange, byId, figure, rate, show, tell, whole } from "./common.js";
import { Contact } from "./contact.js";
import { Explorer } from "./explorer.js";
import { Failures } from "./failures.js";
import { showRuns } from "./runs.js";

const POLL_DELAY = 1000; // ms

const cards = new Map();
const explorer = new Explorer();
const contact = new Contact(markStale);
let opened = {};
let shown = {}; // the last answer: its `id`, the `screen` that shows it, and its `content`
let timer;
let turn = 0;

function showQueue(entries) {
  const within = (...states) => entries.filter(({ state }) => states.includes(state));
  const sum = (some, key) => some.reduce((total, { status }) => total + (status?.[key] ?? 0), 0);
  const live = !contact.reason;
  const speed = sum(within("running"), "runs_per_second");
  show(
    byId("totals"),
    figure("Running", live ? whole(within("running", "fitting").length) : "–"),
    figure("Waiting", live ? whole(within("queued").length) : "–"),
    figure("Runs done", whole(sum(entries, "done"))),
    figure("Rate", live && speed ? rate(speed) : "–"),
  );
  const nodes = entries.map((entry) => {
    if (!cards.has(entry.id)) cards.set(entry.id, new Card(entry.id, { linked: true }));
    cards.get(entry.id).update(entry, live);
    return cards.get(entry.id).node;
  });
  arrange(byId("cards"), nodes);
  byId("empty").hidden = entries.length > 0;
}

function showCampaign(entry) {
  if (opened.id !== entry.id) {
    opened = { id: entry.id, card: new Card(entry.id, { linked: false }), failures: new Failures(entry.id) };
    byId("summary").replaceChildren(opened.card.node);
  }
  opened.card.update(entry, true);
  opened.failures.update(entry);
  showRuns(entry);
  explorer.update(entry);
  byId("back").hidden = isLoneStudy(entry);
  byId("unfitted").hidden = !byId("explorer").hidden || entry.state === "failed";
  tell(byId("unfitted").lastElementChild, whyUnfitted(entry));
}

function whyUnfitted({ state, status }) {
  if (["queued", "running", "fitting"].includes(state)) return "The explorer opens here when the campaign has been fitted.";
  const ended = state === "done" ? "It has not been fitted." : `It was ${state} before its fit.`;
  return status?.done ? `${ended} \`campaign fit\` fits the runs that are done.` : `${ended} No run is done.`;
}

const isLoneStudy = ({ submitted, folder }) => submitted === null && folder !== null;

function markStale() {
  if (shown.screen === "queue") showQueue(shown.content);
  if (shown.screen === "campaign") opened.card.update(shown.content, false);
}

// A screen is visible only under the address that it belongs to.
function showScreen() {
  const screen = shown.id === readAddress().id && shown.screen;
  for (const name of ["queue", "campaign", "unknown"]) byId(name).hidden = name !== screen;
  document.title = screen === "campaign" ? `${shown.content.name} · Campaign` : "Campaign";
}

async function poll() {
  clearTimeout(timer);
  const mine = ++turn;
  const { id } = readAddress();
  contact.asked();
  const { content, error } = await api(id && `/${encodeURIComponent(id)}`).then(
    (content) => ({ content }),
    (error) => ({ error }),
  );
  if (mine !== turn) return;
  if (error && error.status !== 404) {
    contact.failed(error);
  } else if (!id && content.some(isLoneStudy)) {
    return location.replace(`#${content[0].id}`);
  } else {
    contact.answered();
    shown = { id, content, screen: error ? "unknown" : id ? "campaign" : "queue" };
    showScreen();
    if (error) show(byId("unknown-id"), id);
    else (id ? showCampaign : showQueue)(content);
  }
  if (!document.hidden) timer = setTimeout(poll, POLL_DELAY);
}

function followAddress() {
  const { id, view } = readAddress();
  if (id) explorer.open(id, view);
  showScreen();
  poll();
}

history.replaceState(null, "", location.pathname + location.hash); // the token is in a cookie now
addEventListener("hashchange", followAddress);
document.addEventListener("visibilitychange", poll);
followAddress();
