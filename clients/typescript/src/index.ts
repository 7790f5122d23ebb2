export type * from "./answers.js";
export type { Stats } from "./buffer.js";
export { Client, type Opened, type Options, type Reading } from "./client.js";
export { countRequests } from "./middleware.js";
export { TopkdError } from "./transport.js";
