// Polls the server and wires the controls. The URL's fragment holds what is being shown.

import * as api from "./api.js";
import { showChart, wireChart } from "./chart.js";
import { download } from "./csv.js";
import { find, input, setText } from "./dom.js";
import { durationMs } from "./format.js";
import { losses } from "./losses.js";
import { readOverview, showOverview } from "./overview.js";
import * as views from "./views.js";

const REFRESH_MS = 1000;
const CHART_LINES = "5";
const CHART_STEPS = 240;
const tokenDialog = /** @type {HTMLDialogElement} */ (find("#token-dialog"));

let isPaused = false;
let timer = 0;
/** Counts refreshes, so that a slow answer cannot overwrite a newer one. */
let generation = 0;
/** @type {string | null} */
let lookupItem = null;
/** Saves the list that is being shown. */
let save = () => {};

const urlState = () => new URLSearchParams(location.hash.slice(1));

/** @param {string} key @param {string} value */
function setUrlState(key, value) {
  const next = urlState();
  if (value) next.set(key, value);
  else next.delete(key);
  history.replaceState(null, "", `#${next}`);
}

/** @param {api.Range} range */
function pickRange({ last = "", from = "", to = "" }) {
  for (const [key, value] of Object.entries({ last, from, to })) setUrlState(key, value);
}

/** @returns {api.Range} */
const pickedRange = () => Object.fromEntries([...urlState()].filter(([key]) => ["last", "from", "to"].includes(key)));

/** A long range is drawn in steps of several panes. @param {string} name @param {api.Window} window @param {api.Range} range */
async function readHistory(name, window, range) {
  const { last = window.span, from, to } = range;
  const lengthMs = from && to ? Date.parse(to) - Date.parse(from) : durationMs(last);
  const panes = Math.ceil(lengthMs / durationMs(window.step) / CHART_STEPS) || 1;
  const parameters = { ...range, step: `${panes * durationMs(window.step)}ms` };
  try {
    return await api.history(
      name,
      lookupItem === null ? { ...parameters, k: CHART_LINES } : { ...parameters, item: lookupItem },
    );
  } catch (error) {
    // A picked range expires eventually. The list beside the chart reports that.
    if (error instanceof api.ApiError && error.status === 400) return null;
    throw error;
  }
}

/** @param {string} name */
async function readSketch(name) {
  const sketch = await api.describe(name);
  const { window } = sketch.spec;
  const range = window ? pickedRange() : {};
  // Trending needs two adjacent ranges within the span. Without a range, it compares the two halves of the span.
  const halfMs = window
    ? Math.floor(durationMs(window.span) / durationMs(window.step) / 2) * durationMs(window.step)
    : 0;
  const [top, trending, lookup, chart] = await Promise.all([
    api.top(name, input("#k").value, range),
    halfMs > 0 && !range.from ? api.trending(name, durationMs(range.last ?? "") <= halfMs ? range : {}) : null,
    lookupItem === null ? null : api.lookUp(name, lookupItem, range),
    window ? readHistory(name, window, range) : null,
  ]);
  return { sketch, range, top, trending, lookup, chart };
}

/** @param {string} shown */
function showPage(shown) {
  for (const page of ["#sketch", "#overview"]) find(page).hidden = page !== shown;
  find("#download").hidden = shown !== "#sketch";
}

/** @param {() => boolean} isCurrent */
async function update(isCurrent) {
  const prefix = input("#prefix").value.trim();
  const listing = await api.list(prefix);
  if (!isCurrent()) return;
  const name = urlState().has("overview") ? "" : urlState().get("sketch") || listing.sketches[0]?.name || "";
  const isEmpty = listing.sketches.length === 0 && !prefix;
  find("#navigation").hidden = isEmpty;
  find("#welcome").hidden = !isEmpty;
  views.showSketches(listing, name);
  if (isEmpty) views.showWelcome(api.token() !== "");
  if (isEmpty || !name) {
    const overview = await readOverview(listing.sketches);
    if (!isCurrent()) return;
    showPage(isEmpty ? "" : "#overview");
    if (!isEmpty) showOverview(overview);
    return;
  }
  if (!urlState().has("sketch")) setUrlState("sketch", name);

  const { sketch, range, top, trending, lookup, chart } = await readSketch(name);
  if (!isCurrent()) return;
  const { unit } = sketch.spec;
  showPage("#sketch");
  views.showSketch(sketch, range, top);
  views.showTop(top, unit);
  views.showTrending(trending, unit);
  views.showLookup(lookup, top, unit);
  showChart(chart, unit);
  find("#unpick").hidden = lookupItem === null && !range.from;
  save = () => download(name, top);
}

async function refresh() {
  clearTimeout(timer);
  const started = ++generation;
  const isCurrent = () => started === generation;
  try {
    await update(isCurrent);
    const lost = await losses();
    if (!isCurrent()) return;
    views.showLosses(lost);
    views.showStatus(isPaused ? "Paused" : lost.recent ? "Losing events" : "Live");
  } catch (error) {
    if (!isCurrent()) return;
    if (!(error instanceof api.ApiError)) {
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
  lookupItem = null;
});
on(document, "visibilitychange");
on(find("#prefix"), "input");
on(find("#k"), "change");
on(find("#ranges"), "change", () => pickRange({ last: input("#ranges :checked").value }));
on(find("#unpick"), "click", () => {
  lookupItem = null;
  input("#lookup-item").value = "";
  if (urlState().has("from")) pickRange({});
});
find("#download").addEventListener("click", () => save());
wireChart(
  (from, to) => {
    pickRange({ from, to });
    void refresh();
  },
  (item) => {
    lookupItem = item === lookupItem ? null : item;
    input("#lookup-item").value = lookupItem ?? "";
    void refresh();
  },
);
on(find("#lookup"), "submit", () => {
  lookupItem = input("#lookup-item").value;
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
