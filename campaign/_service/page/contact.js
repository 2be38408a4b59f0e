// Whether the service still answers. If not, say since when, and mark what is shown as stale.

import { byId, duration, show, tell } from "./common.js";

const PATIENCE = 4000; // ms without an answer. A hung service accepts a request, and never replies.

export class Contact {
  constructor(onLoss) {
    this.onLoss = onLoss;
    setInterval(() => this.reason && this.render(), 1000);
  }

  asked() {
    this.timer ??= setTimeout(() => this.failed({}), PATIENCE);
  }

  answered() {
    [this.last, this.reason] = [new Date(), ""];
    this.settle();
  }

  failed({ status, message }) {
    this.reason = "It does not answer. Check `campaign serve` and any tunnel; this page keeps trying.";
    if (status) this.reason = status === 401 ? "Its token has changed. Reload to enter the new one." : message;
    this.settle();
    this.onLoss();
  }

  settle() {
    clearTimeout(this.timer);
    this.timer = null;
    this.render();
  }

  render() {
    const { last, reason } = this;
    document.body.classList.toggle("stale", Boolean(reason));
    show(byId("link"), reason ? "Contact lost" : "Live");
    const lost = last
      ? `Contact with the service has been lost since ${clock(last)} (${duration((Date.now() - last) / 1000)} ago), so the figures below are out of date.`
      : "There is no contact with the service.";
    tell(byId("contact"), reason && `${lost} ${reason}`);
  }
}

const clock = (time) =>
  time.toDateString() === new Date().toDateString() ? time.toLocaleTimeString() : time.toLocaleString();
