// Downloads an answer as CSV.

/** @import {Answer} from "./api.js" */

/** An apostrophe keeps a spreadsheet from running text that starts like a formula. @param {string} text */
function cell(text) {
  const inert = /^(['\t\r\n]|\s*[=+\-@＝＋－＠])/.test(text) ? `'${text}` : text;
  return `"${inert.replaceAll('"', '""')}"`;
}

/** @param {string} name @param {Answer} answer */
export function download(name, { items }) {
  const rows = items.map((row) => [cell(row.item), row.count, row.lower, row.upper, row.guaranteed].join());
  // Without the byte order mark, Excel does not read the file as UTF-8.
  const text = `\ufeff${["item,count,lower,upper,guaranteed", ...rows].join("\r\n")}\r\n`;
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: `${name}.csv` }).click();
  URL.revokeObjectURL(href);
}
