// The address's fragment holds the view: empty for the queue, or else `ID?output=y&at.x=2&of=q0.01`.

const BURST = 20; // Browsers refuse a page that rewrites its address too often, as a slider would.
const BURST_TIME = 10_000; // ms
const RETRY_DELAY = 400; // ms

let recent = 0;
let timer;

export function readAddress() {
  const [, id, query] = location.hash.match(/^#?([^?]*)\??(.*)$/);
  return { id, view: new URLSearchParams(query) };
}

// It replaces the history's entry, so that Back leaves the campaign and Forward restores the view.
export function saveView(id, view) {
  const write = () => {
    timer = null;
    if (readAddress().id === id) history.replaceState(null, "", `#${id}?${view}`.replaceAll("%3A", ":"));
  };
  if (recent >= BURST) {
    timer ??= setTimeout(write, RETRY_DELAY);
    return;
  }
  recent += 1;
  setTimeout(() => (recent -= 1), BURST_TIME);
  write();
}
