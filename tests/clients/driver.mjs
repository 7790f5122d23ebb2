// Does what each line of its input says, and answers with a line. See test_clients.py.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import express from "express";
import { Client, countRequests } from "topkd";

const [url, maxBufferBytes] = process.argv.slice(2);
const { DRIVER_CA: authority, DRIVER_TOKEN: token } = process.env;
const client = new Client(url, {
  token,
  tls: authority ? { ca: readFileSync(authority) } : {},
  maxBufferBytes: +maxBufferBytes,
});
const opened = [];
const rows = (answer) => answer.items.map((row) => `${row.item}:${row.lower}`).join(" ");

const commands = {
  insert: (sketch, item, weight) => client.insert(sketch, item, +weight),
  delete: (sketch, item, weight) => client.delete(sketch, item, +weight),
  spread(sketch, count) {
    for (let number = 0; number < 4 * count; number++) {
      client.insert(sketch, `item-${number % 1000}`, 2);
      client.delete(sketch, `item-${number % 1000}`);
    }
  },
  open: (sketch, item) => void opened.push(client.open(sketch, item)),
  leave: () => opened.pop().close(),
  process: (prefix) => client.processSketch(prefix, 2000),
  flush: (seconds) => client.flush(1000 * seconds),
  close: () => client.close(),
  stats: () => ["sent", "dropped", "buffered"].map((key) => client.stats()[key]).join(" "),
  window: (sketch) => client.create(sketch, { window: { span: "1h", step: "1s" } }),
  top: (sketch) => client.top(sketch, { k: 2 }).then(rows),
  sum: (prefix) => client.top(prefix, { k: 2, prefix: true, last: "5m" }).then(rows),
  query: (sketch, item) => client.query(sketch, [item]).then(rows),
  heavy: (sketch) => client.heavyHitters(sketch, { phi: 0.5 }).then(rows),
  trending: (sketch) => client.trending(sketch, { k: 1 }).then(rows),
  async history(sketch) {
    const [{ item, points }] = (await client.history(sketch, { k: 1, last: "1m" })).items;
    return `${item}:${points.reduce((sum, point) => sum + point.lower, 0)}`;
  },
  async requests(sketch, ...paths) {
    const app = express().use(countRequests(client, sketch));
    const server = app.get("/users/:name", (_, response) => response.end()).listen(0, "127.0.0.1");
    await once(server, "listening");
    for (const path of paths) await (await fetch(`http://127.0.0.1:${server.address().port}${path}`)).text();
    await once(server.close(), "close");
  },
  time(count) {
    const items = Array.from({ length: 1000 }, (_, number) => `/products/${number}`);
    const total = Number(count);
    const started = process.hrtime.bigint();
    for (let number = 0; number < total; number++) client.insert("timed", items[number % 1000]);
    return (process.hrtime.bigint() - started) / BigInt(count);
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [verb, ...words] = line.split(" ");
  try {
    console.log(String((await commands[verb](...words)) ?? "ok"));
  } catch (error) {
    console.log(error.code ?? error);
  }
}
