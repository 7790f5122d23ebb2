// Reads the server's metrics to report rejected writes, skipped records and late events.

import * as api from "./api.js";
import { count } from "./format.js";

const POLL_MS = 2000;
const RECENT_MS = 30_000;
/** @type {Record<string, string>} */
const PHRASES = {
  batches_refused: "writes refused",
  records_skipped: "records skipped",
  events_late: "events too late",
};
const COUNTER = /^topkd_(batches_refused|records_skipped|events_late)_total(?:\{\w+="(\w+)"\})? (\S+)$/gm;

/** Oldest first. @type {{time: number, counters: Map<string, number>}[]} */
let readings = [];

async function read() {
  const counters = new Map();
  for (const [, name, cause, value] of (await api.metrics()).matchAll(COUNTER)) {
    counters.set(cause ? `${PHRASES[name]} (${cause})` : PHRASES[name], Number(value));
  }
  const time = Date.now();
  readings = [...readings.filter((reading) => time - reading.time < RECENT_MS), { time, counters }];
}

/** @param {Map<string, number>} now @param {Map<string, number>} [before] */
function increases(now, before) {
  const changes = [...now].map(([what, value]) => ({ what, rise: value - (before?.get(what) ?? 0) }));
  return changes
    .filter(({ rise }) => rise > 0)
    .map(({ what, rise }) => `${count(rise)} ${what}`)
    .join(", ");
}

/** What this node has not counted, both recently and since it started. */
export async function losses() {
  if (Date.now() - (readings.at(-1)?.time ?? 0) >= POLL_MS) await read();
  const { counters } = readings[readings.length - 1];
  return { recent: increases(counters, readings[0].counters), ever: increases(counters) };
}
