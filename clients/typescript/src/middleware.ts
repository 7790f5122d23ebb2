import type { IncomingMessage, ServerResponse } from "node:http";
import type { Client } from "./client.js";

const ID = /(?<=\/)(?:\d+|[0-9a-f]{12,}|[0-9a-f]{8}(?:-[0-9a-f]{4}){4}[0-9a-f]{8})(?=\/|$)/gi;

type Request = IncomingMessage & { baseUrl?: string; originalUrl?: string; route?: { path: unknown } };

/** Express middleware that counts `METHOD route`. With no route, it takes the path with `:id` for its ids. */
export function countRequests(client: Client, sketch = "requests") {
  return (request: Request, response: ServerResponse, next: () => void): void => {
    response.once("close", () => {
      const { baseUrl = "", route, originalUrl = request.url ?? "" } = request;
      const path = route ? baseUrl + route.path : originalUrl.split("?")[0];
      client.insert(sketch, `${request.method} ${path.slice(0, 500).replace(ID, ":id")}`);
    });
    next();
  };
}
