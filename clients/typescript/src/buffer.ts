const MAX_ITEM_BYTES = 4096;
const MAX_DEBTS = 10_000;
export const BATCH_BYTES = 256 << 10;
/** The memory of an entry, apart from its text. */
export const ENTRY_BYTES = 256;

/** Numbers of events: calls of `insert` and `delete`. */
export interface Stats {
  sent: number;
  dropped: number;
  buffered: number;
  /** Entries, each of one or more sent events, that were too old for their window. */
  late: number;
  /** Requests that failed and were repeated. */
  retries: number;
  lastError?: string;
}

/** An item's events within one second. Its inserts are sent before its deletes. */
export interface Entry {
  sketch: string;
  item: string;
  timeMs: number;
  size: number;
  inserted: number;
  deleted: number;
  events: number;
}

export const eventsIn = (entries: Entry[]): number => entries.reduce((sum, entry) => sum + entry.events, 0);

/** The events that wait to be sent, added up by item. */
export class EventBuffer {
  readonly stats: Stats = { sent: 0, dropped: 0, buffered: 0, late: 0, retries: 0 };
  isClosed = false;
  queued = 0;
  settled = 0;
  #queue: Entry[] = [];
  #growing = new Map<string, Map<string, Entry>>();
  #secondMs = 0;
  #bytes = 0;
  /** The weight of dropped inserts, which must be subtracted from their deletes. */
  readonly #debts = new Map<string, number>();
  readonly #logged = new Set<string>();

  constructor(
    private readonly maxBytes: number,
    private readonly wake: () => void,
    readonly log: (message: string) => void,
  ) {}

  /** Whether the event was buffered. The delete of an open item always is, so that it ends. */
  add(sketch: string, item: string, weight: number, isDelete: boolean, isPaired = false): boolean {
    if (!Number.isSafeInteger(weight) || weight < 0)
      return this.drop("a weight is not a whole number from 0 to 2^53 - 1", 1);
    const timeMs = Date.now();
    if (timeMs < this.#secondMs || timeMs >= this.#secondMs + 1000) {
      this.#growing.clear();
      this.#secondMs = timeMs - (timeMs % 1000);
    }
    let entry = this.#growing.get(sketch)?.get(item);
    // Inserts go first, so an excess delete in the entry would cancel this insert.
    if (
      !entry ||
      (!isDelete && entry.deleted > entry.inserted) ||
      entry.inserted + entry.deleted + weight > Number.MAX_SAFE_INTEGER
    ) {
      const [name, text] = [String(sketch), String(item)];
      const bytes = Buffer.byteLength(text);
      if (bytes > MAX_ITEM_BYTES) return this.drop(`an item is longer than ${MAX_ITEM_BYTES} bytes`, 1);
      entry = {
        sketch: name,
        item: text,
        timeMs,
        size: bytes + name.length + ENTRY_BYTES,
        inserted: 0,
        deleted: 0,
        events: 0,
      };
      if (this.isClosed || (this.#bytes + entry.size > this.maxBytes && !(isPaired && isDelete))) {
        if (!isPaired) this.#owe(entry, isDelete ? -weight : weight);
        return this.drop(this.isClosed ? "the client is closed" : "the buffer is full", 1);
      }
      this.#growing.set(sketch, (this.#growing.get(sketch) ?? new Map()).set(item, entry));
      this.push(entry);
    }
    if (isDelete) entry.deleted += weight;
    else entry.inserted += weight;
    entry.events++;
    this.stats.buffered++;
    return true;
  }

  /** Queues an entry, even if the buffer is full. */
  push(entry: Entry): void {
    const enough = Math.min(BATCH_BYTES, this.maxBytes / 2);
    if (this.#bytes < enough && this.#bytes + entry.size >= enough) this.wake();
    this.#queue.push(entry);
    this.queued++;
    this.#bytes += entry.size;
  }

  /** Changes the weight to subtract from an item's deletes, and returns the old weight. */
  #owe({ sketch, item }: Entry, change: number): number {
    const key = `${sketch} ${item}`;
    const before = this.#debts.get(key) ?? 0;
    this.#debts.delete(key);
    if (before + change > 0 && this.#debts.size < MAX_DEBTS) this.#debts.set(key, before + change);
    return before;
  }

  /** Counts lost events, and logs each reason once. */
  drop(reason: string, events: number, detail = ""): false {
    this.stats.dropped += events;
    this.stats.lastError = detail || reason;
    if (!this.#logged.has(reason)) this.log(`topkd drops events: ${detail || reason}`);
    this.#logged.add(reason);
    return false;
  }

  /** The oldest entries, which count against the limit until they are settled. */
  take(): Entry[] {
    this.#growing.clear();
    let count = 0;
    for (let size = 0; count < this.#queue.length && size < BATCH_BYTES; count++) {
      const entry = this.#queue[count];
      if (entry.deleted) entry.deleted -= Math.min(this.#owe(entry, -entry.deleted), entry.deleted);
      size += entry.size;
    }
    return this.#queue.splice(0, count);
  }

  /** Frees entries. The caller has counted the `lost` and the `skipped` as dropped. */
  settle(sent: Entry[], lost: Entry[], skipped = 0, late = 0): void {
    if (this.isClosed) return;
    for (const entry of lost) this.#owe(entry, entry.inserted - entry.deleted);
    for (const entry of [...sent, ...lost]) this.#bytes -= entry.size;
    this.settled += sent.length + lost.length;
    this.stats.buffered -= eventsIn(sent) + eventsIn(lost);
    this.stats.sent += eventsIn(sent) - skipped;
    this.stats.late += late;
  }

  /** Drops the events that are still buffered. */
  close(): void {
    if (this.stats.buffered) this.drop("the client closed before they were acknowledged", this.stats.buffered);
    [this.isClosed, this.stats.buffered, this.#queue] = [true, 0, []];
    this.#growing.clear();
  }
}
