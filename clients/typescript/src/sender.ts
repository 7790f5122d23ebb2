import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { BATCH_BYTES, ENTRY_BYTES, type Entry, EventBuffer, eventsIn } from "./buffer.js";
import { sketchPath, TopkdError, type Transport } from "./transport.js";

const [FIRST_BACKOFF_MS, MAX_BACKOFF_MS, MAX_RETRY_AFTER_MS] = [100, 5000, 60_000];
const ROUTE = "/v1/events?on_invalid=skip";

/** A sketch of this process alone, with the counts that the server has acknowledged. */
interface OwnSketch {
  ttlMs: number;
  spec: object;
  held: Map<string, number>;
  /** When to try creating the sketch again, after the server rejected it. */
  retryAtMs: number;
  isNew: boolean;
}

interface Reply {
  skipped?: number;
  late?: number;
  refused?: string[];
  warnings?: string[];
}

function lines({ sketch, item, timeMs, inserted, deleted }: Entry): object[] {
  const weights = inserted || deleted ? [inserted, -deleted].filter(Boolean) : [0];
  return weights.map((weight) => ({ sketch, item, time: timeMs / 1000, weight }));
}

/** Sends a buffer's entries, one batch at a time. While it waits, it does not keep the process alive. */
export class Sender {
  readonly buffer: EventBuffer;
  readonly #producer = randomBytes(8).toString("hex");
  readonly #own = new Map<string, OwnSketch>();
  readonly #flushes = new Set<() => void>();
  readonly #stop = new AbortController();
  #sequence = 0;
  #isWanted = false;
  #interrupt = () => {};

  constructor(
    private readonly transport: Transport,
    maxBytes: number,
    private readonly intervalMs: number,
    log: (message: string) => void,
  ) {
    this.buffer = new EventBuffer(maxBytes, () => this.#wake(), log);
    void this.#run();
  }

  /** Returns the name of the process's sketch, and keeps that sketch alive from now on. */
  ownSketch(prefix: string, ttlMs: number, given: object): string {
    const name = prefix + this.#producer;
    if (!this.#own.has(name)) {
      const spec = { algorithm: "live", ...given, ttl: `${Math.round(ttlMs)}ms` };
      this.#own.set(name, { ttlMs, spec, held: new Map(), retryAtMs: 0, isNew: false });
      this.#wake();
    }
    return name;
  }

  flush(timeoutMs: number): Promise<boolean> {
    const target = this.buffer.queued;
    return new Promise((resolve) => {
      const end = () => {
        clearTimeout(timer);
        this.#flushes.delete(check);
        resolve(this.buffer.settled >= target);
      };
      const check = () => {
        if (this.buffer.settled >= target || this.buffer.isClosed) end();
      };
      const timer = setTimeout(end, timeoutMs);
      this.#flushes.add(check);
      this.#wake();
      check();
    });
  }

  close(): void {
    this.buffer.close();
    this.#stop.abort();
    this.#wake();
  }

  #wake(): void {
    this.#isWanted = true;
    this.#interrupt();
  }

  async #run(): Promise<void> {
    while (!this.buffer.isClosed) {
      const waitMs = Math.min(this.intervalMs, ...[...this.#own.values()].map((own) => own.ttlMs / 3));
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, waitMs).unref();
        this.#interrupt = () => {
          clearTimeout(timer);
          resolve();
        };
        if (this.#isWanted) this.#interrupt();
      });
      this.#isWanted = false;
      // Any write renews a ttl, even one of no weight.
      for (const sketch of this.#own.keys()) {
        this.buffer.push({
          sketch,
          item: "",
          timeMs: Date.now(),
          size: ENTRY_BYTES,
          inserted: 0,
          deleted: 0,
          events: 0,
        });
      }
      const batch = this.buffer.take();
      await this.#deliver(batch);
      if (batch.reduce((sum, entry) => sum + entry.size, 0) >= BATCH_BYTES) this.#wake();
      for (const check of this.#flushes) check();
    }
  }

  #call<T>(method: string, path: string, body: unknown, sequence?: string): Promise<T> {
    return this.transport.call(method, path, body, sequence, this.#stop.signal);
  }

  async #deliver(batch: Entry[]): Promise<void> {
    const [body, sequence] = [batch.flatMap(lines), `${this.#producer}:${++this.#sequence}`];
    for (
      let backoffMs = FIRST_BACKOFF_MS;
      batch.length && !this.buffer.isClosed;
      backoffMs = Math.min(2 * backoffMs, MAX_BACKOFF_MS)
    ) {
      try {
        await this.#renewOwnSketches();
        return this.#acknowledge(batch, await this.#call<Reply>("POST", ROUTE, body, sequence));
      } catch (cause) {
        const error = cause instanceof TopkdError ? cause : new TopkdError("unknown", String(cause), 400);
        if (error.status === 413 && batch.length > 1) {
          await this.#deliver(batch.slice(0, batch.length >> 1));
          return this.#deliver(batch.slice(batch.length >> 1));
        }
        if (!error.mayPass) {
          this.buffer.drop(error.code, eventsIn(batch), error.message);
          return this.buffer.settle([], batch);
        }
        this.buffer.stats.retries++;
        this.buffer.stats.lastError = error.message;
        const jitter = 0.5 + Math.random() / 2;
        await sleep(Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS) + backoffMs * jitter, null, { ref: false });
      }
    }
  }

  #acknowledge(batch: Entry[], reply: Reply): void {
    const refused = new Set(reply.refused);
    const [sent, lost] = [false, true].map((isLost) => batch.filter((entry) => refused.has(entry.sketch) === isLost));
    const skipped = Math.max(0, Math.min((reply.skipped ?? 0) - lost.flatMap(lines).length, eventsIn(sent)));
    if (lost.length || skipped)
      this.buffer.drop("the server skipped them", skipped + eventsIn(lost), reply.warnings?.join(" "));
    for (const { sketch, item, inserted, deleted } of sent) {
      const held = this.#own.get(sketch)?.held;
      const count = (held?.get(item) ?? 0) + inserted - deleted;
      if (count > 0) held?.set(item, count);
      else held?.delete(item);
    }
    this.buffer.settle(sent, lost, skipped, reply.late);
  }

  /**
   * Recreates, with its counts, each process sketch that the server has lost.
   * This comes before every batch, since the batch would make a plain sketch in its place.
   */
  async #renewOwnSketches(): Promise<void> {
    for (const [sketch, own] of this.#own) {
      if (performance.now() < own.retryAtMs) continue;
      try {
        const { created } = await this.#call<{ created: boolean }>("PUT", sketchPath(sketch), own.spec);
        own.isNew ||= created;
        const held = own.isNew ? [...own.held].map(([item, weight]) => ({ sketch, item, weight })) : [];
        if (held.length) await this.#call("POST", ROUTE, held, `${this.#producer}.again:1`);
        own.retryAtMs = 0;
      } catch (error) {
        if (error instanceof TopkdError && error.mayPass) throw error;
        if (!own.retryAtMs) this.buffer.log(`topkd cannot make ${sketch}: ${error}`);
        own.retryAtMs = performance.now() + own.ttlMs / 3;
      }
      own.isNew = false;
    }
  }
}
