// Each cause of failure, with the inputs and logs of a few of its runs.

import { readAddress } from "./address.js";
import { api, arrange, byId, html, number, show, whole } from "./common.js";

export class Failures {
  constructor(id) {
    Object.assign(this, { id, runs: [], nodes: new Map() });
  }

  update({ state, submitted, status }) {
    byId("failures").hidden = !status?.failed;
    this.status = status;
    if (!status?.failed) {
      [this.runs, this.version] = [[], null];
      return;
    }
    // A retry can end with the same counts and other logs. The mean duration then differs.
    const version = JSON.stringify([state, submitted, status.failures, status.driver ?? status.seconds_per_run]);
    if (version !== this.version && !this.busy) this.load(version);
    this.render();
  }

  async load(version) {
    this.busy = true;
    try {
      this.runs = (await api(`/${this.id}/failures?examples=true&limit=1000`)).runs;
      this.version = version;
    } catch {
      this.runs = []; // the next poll tries again
    }
    this.busy = false;
    if (this.status?.failed && readAddress().id === this.id) this.render();
  }

  // Nodes are reused, so that an open log stays open while the counts rise.
  render() {
    const old = this.nodes;
    this.nodes = new Map();
    const reuse = (key, make) => this.nodes.set(key, old.get(key) ?? make()).get(key);
    const nodes = Object.entries(this.status.failures).flatMap(([cause, count]) => {
      const row = reuse(cause, () => html("p", { class: "cause" }, html("b"), html("span", {}, cause)));
      show(row.firstChild, whole(count));
      const runs = this.runs.filter((run) => run.cause === cause);
      return [row, ...runs.map((run) => reuse(JSON.stringify(run), () => details(run)))];
    });
    arrange(byId("logs"), nodes);
    show(byId("hot-spots"), ...this.status.hot_spots.map((spot) => html("p", { class: "message" }, `${spot}.`)));
  }
}

function details({ point, replicate, inputs, log }) {
  const values = Object.entries(inputs).map(([name, x]) => `${name}\u00a0=\u00a0${typeof x === "number" ? number(x, 6) : x}`);
  const summary = html("summary", {}, `Point ${point}, replicate ${replicate} `, html("span", { class: "muted" }, values.join(", ")));
  return html("details", {}, summary, html("pre", {}, log || "No log of this run was kept."));
}
