// One campaign's progress. It is built once and updated, so that links keep focus and bars glide.

import { address, duration, figure, html, rate, show, tell, whole } from "./common.js";

export class Card {
  constructor(id, { linked }) {
    this.name = linked ? html("a", { href: `#${id}` }) : html("span");
    this.state = html("span");
    this.facts = html("p", { class: "muted" });
    this.done = html("i", { class: "done" });
    this.failed = html("i", { class: "failed" });
    this.bar = html("div", { class: "bar", role: "progressbar", "aria-label": "Runs ended" }, this.done, this.failed);
    this.figures = html("dl");
    this.message = html("p", { class: "message" });
    this.report = html("a", { class: "button", href: address(`/${id}/report?wait=false`), target: "_blank" }, "Report");
    const open = linked && html("a", { class: "button", href: `#${id}` }, "Open");
    this.node = html(
      "article",
      { "data-id": id },
      html("div", { class: "who" }, html("div", { class: "title" }, html(linked ? "h2" : "h1", {}, this.name), this.state), this.facts),
      html("div", { class: "progress" }, this.figures, this.bar),
      html("nav", {}, open, this.report),
      this.message,
    );
  }

  // Unless the entry is `live`, nobody knows whether the campaign is still at work.
  update({ id, name, state, priority, folder, message, status }, live) {
    const { done = 0, failed = 0, planned = 0, runs_per_second: speed, seconds_left: left } = status ?? {};
    const running = live && state === "running";
    const unknown = !live && ["queued", "running", "fitting"].includes(state);
    this.node.dataset.state = state;
    this.state.className = unknown ? "badge" : `badge ${state}`;
    show(this.name, name);
    show(this.state, unknown ? `last seen ${state}` : state);
    show(
      this.facts,
      html("span", {}, priority ? `${id} ·\u00a0priority\u00a0${priority}` : id),
      html("span", { class: "path", title: folder ?? "" }, html("bdi", {}, folder)),
    );
    show(
      this.figures,
      figure("Runs done", status ? html("span", {}, whole(done), html("em", {}, ` / ${whole(planned)}`)) : "–"),
      figure("Failed", status ? whole(failed) : "–", "", failed ? { class: "bad" } : {}),
      figure("Rate", running && speed ? rate(speed) : "–"),
      figure("Time left", running && left ? duration(left) : "–"),
    );
    const share = (runs) => (planned ? (100 * runs) / planned : 0);
    this.done.style.width = `${share(done)}%`;
    this.failed.style.width = `${share(failed)}%`;
    this.bar.setAttribute("aria-valuenow", share(done + failed).toFixed(2));
    this.report.hidden = !status;
    tell(this.message, message);
  }
}
