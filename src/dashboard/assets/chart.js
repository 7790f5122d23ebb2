// The chart over time: a line for each item, within a band from its lower to its upper bound.

/** @import {History, Point} from "./api.js" */
import { find, setChildren, setText } from "./dom.js";
import * as format from "./format.js";

/** A pointer movement shorter than this is a click, and not a drag. */
const DRAG_PIXELS = 6;
const plot = find("#plot");

/** @type {History | null} */
let shown = null;
/** The weight at the top of the plot. */
let axisMax = 1;

/** The lowest of 1, 2, 3, 4, 6 and 8 times a power of ten that reaches `value`. @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return ([1, 2, 3, 4, 6, 8].find((factor) => factor * power >= value) ?? 10) * power;
}

/** @param {Point[]} points @param {keyof Point} field */
function vertices(points, field) {
  const heights = points.map((point) => 100 - (100 * Math.max(Number(point[field]), 0)) / axisMax);
  const middles = heights.map((y, step) => `${(100 * (step + 0.5)) / points.length},${y}`);
  return heights.length > 0 ? [`0,${heights[0]}`, ...middles, `100,${heights.at(-1)}`] : [];
}

/** Leaves out the unfinished step, which would always look like a fall. @param {History} history */
function withoutOpenStep(history) {
  const [end, stepMs] = [Date.parse(history.to), format.durationMs(history.step)];
  if (end <= Date.now() || end - Date.parse(history.from) < 10 * stepMs) return history;
  const items = history.items.map(({ item, points }) => ({ item, points: points.slice(0, -1) }));
  return { ...history, to: new Date(end - stepMs).toISOString(), items };
}

/** @param {History | null} answer @param {string} [unit] */
export function showChart(answer, unit) {
  shown = answer?.items.length ? withoutOpenStep(answer) : null;
  find("#chart").hidden = !shown;
  if (!shown) return;
  const { from, to, step, items } = shown;
  axisMax = roundUp(Math.max(1, ...items.flatMap(({ points }) => points.map((point) => Number(point.upper)))));
  setChildren(
    "#lines",
    "#line",
    items,
    (series) => series.item,
    (line, { points }) => {
      const band = [...vertices(points, "upper"), ...vertices(points, "lower").reverse()];
      line.querySelector("polygon")?.setAttribute("points", band.join(" "));
      line.querySelector("polyline")?.setAttribute("points", vertices(points, "count").join(" "));
    },
  );
  setChildren(
    "#keys",
    "#key",
    items,
    (series) => series.item,
    (key, { item }) => setText("bdi", format.item(item), key),
  );
  setText("#ceiling", `${format.weight(axisMax, unit, format.compact)} in ${step}`);
  const [start, end] = [Date.parse(from), Date.parse(to)];
  const isLong = end - start > 86_400_000 || Date.now() - end > 86_400_000;
  const style = new Intl.DateTimeFormat([], {
    dateStyle: isLong ? "short" : undefined,
    timeStyle: isLong ? "short" : "medium",
    hourCycle: "h23",
  });
  [start, (start + end) / 2, end].forEach((time, index) => {
    setText(`#times :nth-child(${index + 1})`, style.format(time));
  });
}

/** @param {(from: string, to: string) => void} pickRange @param {(item: string) => void} pickItem */
export function wireChart(pickRange, pickItem) {
  /** @type {number | null} */
  let pressedX = null;
  const xShare = (/** @type {number} */ x) => {
    const { left, width } = plot.getBoundingClientRect();
    return Math.min(Math.max((x - left) / width, 0), 0.9999);
  };
  const release = () => {
    pressedX = null;
    find("#brush").style.width = "0";
  };
  plot.addEventListener("pointercancel", release);
  plot.addEventListener("pointerdown", (event) => {
    pressedX = event.clientX;
    plot.setPointerCapture(event.pointerId);
  });
  plot.addEventListener("pointermove", ({ clientX }) => {
    if (pressedX === null) return;
    const [left, right] = [pressedX, clientX].map(xShare).sort((a, b) => a - b);
    Object.assign(find("#brush").style, { left: `${100 * left}%`, width: `${100 * (right - left)}%` });
  });
  plot.addEventListener("pointerup", ({ clientX, clientY }) => {
    const startX = pressedX;
    release();
    if (startX === null || !shown) return;
    const [start, end] = [Date.parse(shown.from), Date.parse(shown.to)];
    if (Math.abs(clientX - startX) >= DRAG_PIXELS) {
      const timeAt = (/** @type {number} */ x) => new Date(start + xShare(x) * (end - start)).toISOString();
      const [from, to] = [startX, clientX].map(timeAt).sort();
      if (from < to) pickRange(from, to);
      return;
    }
    const { bottom, height } = plot.getBoundingClientRect();
    const distance = (/** @type {Point[]} */ points) =>
      Math.abs(
        Number(points[Math.floor(xShare(clientX) * points.length)]?.count) - (axisMax * (bottom - clientY)) / height,
      );
    pickItem(shown.items.toSorted((a, b) => distance(a.points) - distance(b.points))[0].item);
  });
  for (const list of ["#keys", "#top"]) {
    find(list).addEventListener("click", ({ target }) => {
      const item = /** @type {Element} */ (target).closest("li")?.dataset.key;
      if (item !== undefined && getSelection()?.isCollapsed) pickItem(item);
    });
  }
}
