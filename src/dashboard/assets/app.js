// Polls the server and wires the controls. What is on show lives in the URL's fragment.

import * as api from "./api.js";
import { find, input, setText } from "./dom.js";
import { durationMs } from "./format.js";
import * as views from "./views.js";

const REFRESH_MS = 1000;
const tokenDialog = /** @type {HTMLDialogElement} */ (find("#token-dialog"));

let isPaused = false;
let timer = 0;
/** Counts refreshes, so that a slow answer cannot overwrite a newer one. */
let generation = 0;
/** @type {string | null} */
let soughtItem = null;

const place = () => new URLSearchParams(location.hash.slice(1));

/** @param {string} key @param {string} value */
function remember(key, value) {
  const next = place();
  if (value) next.set(key, value);
  else next.delete(key);
  history.replaceState(null, "", `#${next}`);
}

/** @param {string} name */
async function readSketch(name) {
  const sketch = await api.describe(name);
  const { window } = sketch.spec;
  const last = (window && place().get("last")) || "";
  // Trending needs two ranges side by side within the span; with none given it halves the span.
  const halfMs = window
    ? Math.floor(durationMs(window.span) / durationMs(window.step) / 2) * durationMs(window.step)
    : 0;
  const [top, trending, lookup] = await Promise.all([
    api.top(name, input("#k").value, last),
    halfMs > 0 ? api.trending(name, durationMs(last) <= halfMs ? last : "") : null,
    soughtItem === null ? null : api.lookUp(name, soughtItem, last),
  ]);
  return { sketch, last, top, trending, lookup };
}

/** @param {() => boolean} isCurrent */
async function update(isCurrent) {
  const prefix = input("#prefix").value.trim();
  const listing = await api.list(prefix);
  if (!isCurrent()) return;
  const name = place().get("sketch") || listing.sketches[0]?.name || "";
  const isEmpty = listing.sketches.length === 0 && !prefix;
  find("#navigation").hidden = isEmpty;
  find("#welcome").hidden = !isEmpty;
  views.showSketches(listing, name);
  if (isEmpty) views.showWelcome(api.token() !== "");
  if (isEmpty || !name) {
    find("#sketch").hidden = true;
    return;
  }
  if (!place().has("sketch")) remember("sketch", name);

  const { sketch, last, top, trending, lookup } = await readSketch(name);
  if (!isCurrent()) return;
  find("#sketch").hidden = false;
  views.showSketch(sketch, last);
  views.showTop(top);
  views.showTrending(trending);
  views.showLookup(lookup, top);
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++generation;
  const isCurrent = () => mine === generation;
  try {
    await update(isCurrent);
    if (isCurrent()) views.showStatus(isPaused ? "Paused" : "Live");
  } catch (error) {
    if (!isCurrent()) return;
    if (!(error instanceof api.Refusal)) {
      views.showStatus("Offline", "The server does not answer. Any figures below are from before.");
    } else if (error.status === 401) {
      views.showStatus("Locked", "This server needs a token.");
      askForToken(api.token() ? "The server refused that token." : "This server needs a token.");
      return;
    } else {
      find("#sketch").hidden ||= error.status === 403 || error.status === 404;
      views.showStatus("Refused", error.message);
    }
  }
  if (isCurrent() && !isPaused && !document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

/** @param {string} reason */
function askForToken(reason) {
  setText("#token-note", `${reason} The token is kept until this tab closes.`.trim());
  if (!tokenDialog.open) tokenDialog.showModal();
}

/** Runs `action` on an event, then refreshes. @param {EventTarget} target @param {string} type @param {() => void} [action] */
function on(target, type, action) {
  target.addEventListener(type, (event) => {
    if (type === "submit") event.preventDefault();
    action?.();
    void refresh();
  });
}

on(window, "hashchange", () => {
  soughtItem = null;
});
on(document, "visibilitychange");
on(find("#prefix"), "input");
on(find("#k"), "change");
on(find("#ranges"), "change", () => remember("last", input("#ranges :checked").value));
on(find("#lookup"), "submit", () => {
  soughtItem = input("#lookup-item").value;
});
on(find("#pause"), "click", () => {
  isPaused = !isPaused;
  setText("#pause", isPaused ? "Resume" : "Pause");
});
on(find("#token-form"), "submit", () => {
  api.setToken(input("#token").value.trim());
  input("#token").value = "";
  tokenDialog.close();
});
find("#open-token").addEventListener("click", () => askForToken(""));

void refresh();
