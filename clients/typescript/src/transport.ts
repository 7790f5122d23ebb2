import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";
import type { SecureContextOptions } from "node:tls";

/** A rejection with topkd's `code`. With no reply, it is `unreachable`, with status 0. */
export class TopkdError extends Error {
  override name = "TopkdError";

  constructor(
    readonly code: string,
    detail: string,
    readonly status = 0,
    readonly retryAfterMs = 0,
  ) {
    super(`${detail} (${code})`);
  }

  /** Whether the same request may succeed later. */
  get mayPass(): boolean {
    return [0, 408, 429].includes(this.status) || (this.status >= 500 && this.status !== 507);
  }
}

export const sketchPath = (name: string): string => `/v1/sketches/${encodeURIComponent(name)}`;

export class Transport {
  readonly #url: string;

  constructor(
    url: string,
    private readonly token: string | undefined,
    private readonly tls: SecureContextOptions,
    private readonly timeoutMs: number,
  ) {
    if (!/^https?:\/\//.test(url)) throw new TypeError("the URL must look like http://host:7755");
    this.token = token?.trim();
    if (/\p{Cc}/u.test(this.token ?? "")) throw new TypeError("the token holds a control character");
    this.#url = new URL(url).href.replace(/\/+$/, "");
  }

  async call<T>(method: string, path: string, body?: unknown, sequence?: string, stop?: AbortSignal): Promise<T> {
    const headers: Record<string, string> = { "content-type": "application/json" };
    if (this.token) headers.authorization = `Bearer ${this.token}`;
    if (sequence) headers["topkd-sequence"] = sequence;
    let reply: http.IncomingMessage;
    let answer: string;
    try {
      reply = await new Promise((resolve, reject) => {
        const options = { ...this.tls, method, headers, signal: stop, timeout: this.timeoutMs };
        const request = (this.#url.startsWith("https") ? https : http).request(this.#url + path, options, resolve);
        request.on("timeout", () => request.destroy(new Error("timed out"))).on("error", reject);
        request.end(body === undefined ? undefined : JSON.stringify(body));
      });
      answer = await text(reply);
      if ((reply.statusCode ?? 0) < 300) return JSON.parse(answer);
    } catch (cause) {
      throw new TopkdError("unreachable", `no answer from topkd: ${cause}`);
    }
    const { code = "unknown", detail = `something other than topkd answered ${reply.statusCode}` } = problem(answer);
    throw new TopkdError(code, detail, reply.statusCode, 1000 * (Number(reply.headers["retry-after"]) || 0));
  }
}

function problem(answer: string): { code?: string; detail?: string } {
  try {
    return JSON.parse(answer) ?? {};
  } catch {
    return {};
  }
}
