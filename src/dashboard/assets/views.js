// Draws each answer of the server.

/** @import {Answer, Count, Listing, Row, Sketch, Trending} from "./api.js" */
import { find, input, setChildren, setText } from "./dom.js";
import * as format from "./format.js";

/** @typedef {{item: string, figure: string, lower: Count, upper: Count, bounds: string, verdict: string, isCertain: boolean}} Bar */

/** @param {string} list @param {Bar[]} bars @param {Count} [scale] The value of a full bar, at least. */
function showBars(list, bars, scale = 1) {
  const full = Math.max(Number(scale), ...bars.map((bar) => Number(bar.upper)));
  const percent = (/** @type {Count} */ value) => (100 * Math.max(Number(value), 0)) / full;
  setChildren(
    list,
    "#row",
    bars,
    (bar) => bar.item,
    (row, bar) => {
      row.classList.toggle("certain", bar.isCertain);
      find(".item", row).title = format.item(bar.item);
      setText(".item", format.item(bar.item), row);
      setText(".count", bar.figure, row);
      setText(".bounds", bar.bounds, row);
      setText(".verdict", bar.verdict, row);
      find(".least", row).style.width = `${percent(bar.lower)}%`;
      find(".interval", row).style.width = `${percent(bar.upper) - percent(bar.lower)}%`;
    },
  );
}

/** @param {Row} row @returns {Bar} */
function barOf({ item, count, lower, upper, guaranteed = false }) {
  const bounds = lower === upper ? "exact" : `${format.count(lower)} to ${format.count(upper)}`;
  const verdict = guaranteed ? "certainly in this list" : "could be noise";
  return { item, figure: format.count(count), lower, upper, bounds, verdict, isCertain: guaranteed };
}

/** @param {Listing} listing @param {string} selected */
export function showSketches({ sketches, next }, selected) {
  setChildren(
    "#sketches",
    "#sketch-link",
    sketches,
    (sketch) => sketch.name,
    (entry, { name, total }) => {
      const link = find("a", entry);
      link.setAttribute("href", `#${new URLSearchParams({ sketch: name })}`);
      link.setAttribute("aria-current", name === selected ? "page" : "false");
      link.title = name;
      setText(".name", name, entry);
      setText(".total", format.compact(total), entry);
    },
  );
  const more = next ? `The first ${sketches.length}. Type a prefix to find the others.` : "";
  setText("#sketches-note", sketches.length > 0 ? more : "No name starts with that.");
}

/** @param {Sketch} sketch @param {string} last */
export function showSketch(sketch, last) {
  const { name, spec, inserted, deleted, tracked, memory_bytes, guarantee_holds, warnings = [] } = sketch;
  const { algorithm, capacity, window } = spec;
  const facts = [
    algorithm,
    capacity && `capacity ${format.count(capacity)}`,
    window && `${window.span} in steps of ${window.step}`,
    window?.clock === "event" && "on the events' clock",
  ];
  document.title = `${name} · topkd`;
  setText("#name", name);
  setText("#spec", facts.filter(Boolean).join(" · "));
  // A warning names the cause, and under some the intervals do not hold.
  find("#broken").hidden = guarantee_holds || warnings.length > 0;
  setChildren(
    "#warnings",
    "#warning",
    warnings,
    (warning) => warning,
    (entry, warning) => setText("span", warning, entry),
  );
  setText("#deleted", format.count(deleted));
  setText("#deleted-note", `${format.share(deleted, inserted)} of inserts${window ? ` in ${window.span}` : ""}`);
  setText("#memory", format.bytes(memory_bytes));
  setText("#memory-note", `${format.count(tracked)} tracked`);

  const offered = window ? [...new Set([...format.ranges(window), last].filter(Boolean)), ""] : [];
  setChildren(
    "#ranges",
    "#range-choice",
    offered,
    (range) => range,
    (choice, range) => {
      Object.assign(input("input", choice), { value: range, checked: range === last });
      setText("span", range || `All ${window?.span}`, choice);
    },
  );
}

/** @param {Answer} answer */
export function showTop({ items, total, max_error, exact, confidence, from, to }) {
  setText("#total", format.count(total));
  setText("#total-note", from && to ? format.period(from, to) : "inserts less deletes");
  setText("#error", format.count(max_error));
  setText("#error-note", exact ? "every count is exact" : `${format.share(max_error, total)} of the total`);
  showBars("#top", items.map(barOf));
  const chance =
    confidence === undefined
      ? ""
      : `Each interval holds with probability ${confidence.toPrecision(4)}, so no row is certain.`;
  setText("#top-note", items.length > 0 ? chance : "Nothing has a count above zero.");
}

/** @param {Trending | null} trending */
export function showTrending(trending) {
  find("#trending-card").hidden = !trending;
  if (!trending) return;
  const bars = trending.items.map(({ item, change, lower, upper, current, previous }) => {
    const interval = lower === upper ? "" : ` (${format.signed(lower)} to ${format.signed(upper)})`;
    const bounds = `${format.compact(previous)} → ${format.compact(current)}${interval}`;
    const verdict = lower > 0 ? "rose" : "could be noise";
    return { item, figure: format.signed(change), lower, upper, bounds, verdict, isCertain: lower > 0 };
  });
  showBars("#trending", bars);
  const against = `${format.period(trending.from, trending.to)}, against the period before`;
  setText("#trending-note", bars.length > 0 ? against : `Nothing rose in ${against}`);
}

/** @param {Answer | null} answer @param {Answer} top Gives the bar its scale. */
export function showLookup(answer, top) {
  const bars = (answer?.items ?? []).map((row) => ({ ...barOf(row), verdict: "", isCertain: row.lower > 0 }));
  showBars("#lookup-result", bars, top.items[0]?.upper);
}

/** @param {boolean} needsToken */
export function showWelcome(needsToken) {
  const url = new URL("v1/sketches/pages/insert", location.href).href.replaceAll("'", "%27");
  const header = needsToken ? ' -H "Authorization: Bearer $TOPKD_TOKEN"' : "";
  setText("#first-write", `curl${header} '${url}' \\\n  -d '["/home", "/cart", "/home"]'`);
  document.title = "topkd";
}

/** @param {string} status @param {string} [problem] */
export function showStatus(status, problem = "") {
  setText("#status", status);
  find("#status").classList.toggle("live", status === "Live");
  setText("#problem", problem);
  find("#problem").hidden = !problem;
}
