// The server's REST API. Paths are relative, so the page works behind a path prefix.

/**
 * @typedef {number | bigint} Count A bigint where a double would round it.
 * @typedef {{item: string, count: Count, lower: Count, upper: Count, guaranteed?: boolean}} Row
 * @typedef {{items: Row[], total: Count, max_error: Count, exact: boolean, confidence?: number, from?: string,
 *   to?: string, warnings?: string[]}} Answer
 * @typedef {{count: Count, lower: Count, upper: Count}} Point
 * @typedef {{from: string, to: string, step: string, items: {item: string, points: Point[]}[]}} History
 * @typedef {{last?: string, from?: string, to?: string}} Range
 * @typedef {{item: string, change: Count, lower: Count, upper: Count, current: Count, previous: Count}} Trend
 * @typedef {{items: Trend[], from: string, to: string}} Trending
 * @typedef {{span: string, step: string, clock: string}} Window
 * @typedef {{algorithm: string, capacity?: number, window?: Window, unit?: string}} Spec
 * @typedef {{name: string, spec: Spec, inserted: Count, deleted: Count, total: Count, tracked: Count,
 *   memory_bytes: Count, guarantee_holds: boolean, warnings?: string[]}} Sketch
 * @typedef {{sketches: Sketch[], next?: string | null}} Listing
 */

const TOKEN_KEY = "topkd-token";
const TIMEOUT_MS = 10_000;
const LISTED_SKETCHES = 50;
const TRENDS = 5;

/** The server answered with an error. */
export class ApiError extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** The token lasts as long as the tab. @param {string} token */
export const setToken = (token) => sessionStorage.setItem(TOKEN_KEY, token);
export const token = () => sessionStorage.getItem(TOKEN_KEY) ?? "";

/** @param {string} _key @param {unknown} value @param {{source?: string}} [context] */
function keepDigits(_key, value, context) {
  const source = context?.source ?? "";
  const isRounded = typeof value === "number" && !Number.isSafeInteger(value) && /^-?\d+$/.test(source);
  return isRounded ? BigInt(source) : value;
}

/** @param {string} url @param {string} [body] */
async function fetchText(url, body) {
  const headers = new Headers(token() ? { Authorization: `Bearer ${token()}` } : {});
  if (body) headers.set("Content-Type", "application/json");
  const response = await fetch(url, {
    method: body ? "POST" : "GET",
    headers,
    body,
    cache: "no-store",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  const text = await response.text();
  if (response.ok) return text;
  const isProblem = response.headers.get("Content-Type")?.includes("problem+json");
  throw new ApiError(response.status, isProblem ? JSON.parse(text).detail : `The server answered ${response.status}.`);
}

/** @param {string} path @param {Record<string, string>} parameters @param {string} [body] */
async function call(path, parameters, body) {
  return JSON.parse(await fetchText(`v1/${path}?${new URLSearchParams(parameters)}`, body), keepDigits);
}

export const metrics = () => fetchText("metrics");

/** @param {string} name */
const pathOf = (name) => `sketches/${encodeURIComponent(name)}`;

/** @param {string} prefix @returns {Promise<Listing>} */
export const list = (prefix) => call("sketches", { prefix, limit: String(LISTED_SKETCHES) });

/** @param {string} name @returns {Promise<Sketch>} */
export const describe = (name) => call(pathOf(name), {});

/** @param {string} name @param {string} k @param {Range} range @returns {Promise<Answer>} */
export const top = (name, k, range) => call(`${pathOf(name)}/topk`, { k, ...range });

/** @param {Record<string, string>} parameters @returns {Promise<Answer>} */
export const topAcross = (parameters) => call("topk", parameters);

/** @param {string} name @param {string} item @param {Range} range @returns {Promise<Answer>} */
export const lookUp = (name, item, range) => call(`${pathOf(name)}/query`, { ...range }, JSON.stringify([item]));

/** @param {string} name @param {Range} range @returns {Promise<Trending>} */
export const trending = (name, range) => call(`${pathOf(name)}/trending`, { k: String(TRENDS), ...range });

/** @param {string} name @param {Record<string, string>} parameters @returns {Promise<History>} */
export const history = (name, parameters) => call(`${pathOf(name)}/history`, parameters);
