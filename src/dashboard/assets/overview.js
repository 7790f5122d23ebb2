// Several top lists side by side.

/** @import {Sketch} from "./api.js" */
import * as api from "./api.js";
import { find, setChildren, setText } from "./dom.js";
import * as format from "./format.js";
import { showRows } from "./views.js";

const LISTS = 12;
const ROWS = "6";

/** @typedef {{title: string, sketches: Sketch[], selection: Record<string, string>}} Group */

/** Groups sketches with the same name up to the last dot, the same unit and the same window. @param {Sketch[]} all @returns {Group[]} */
function groups(all) {
  const stemOf = (/** @type {Sketch} */ { name }) => name.slice(0, name.lastIndexOf(".") + 1);
  const kindOf = (/** @type {Sketch} */ it) => JSON.stringify([stemOf(it), it.spec.unit, it.spec.window]);
  return all.flatMap(
    /** @returns {Group[]} */ (sketch) => {
      const prefix = stemOf(sketch);
      const sketches = all.filter(({ name }) => name.startsWith(prefix));
      if (!prefix || sketches.length < 2 || sketches.some((it) => kindOf(it) !== kindOf(sketch))) {
        return [{ title: sketch.name, sketches: [sketch], selection: { sketch: sketch.name } }];
      }
      return sketch === sketches[0] ? [{ title: `${prefix}*`, sketches, selection: { prefix } }] : [];
    },
  );
}

/** @param {Sketch[]} sketches */
export async function readOverview(sketches) {
  const all = groups(sketches);
  const read = async (/** @type {Group} */ group) => ({
    ...group,
    top: await api.topAcross({ k: ROWS, ...group.selection }),
  });
  return { lists: await Promise.all(all.slice(0, LISTS).map(read)), more: all.length > LISTS };
}

/** @param {Awaited<ReturnType<typeof readOverview>>} overview */
export function showOverview({ lists, more }) {
  document.title = "Overview · topkd";
  setChildren(
    "#lists",
    "#list",
    lists,
    (list) => list.title,
    (card, { title, sketches, top }) => {
      const [{ name, spec }] = sketches;
      setText("a", title, card);
      find("a", card).setAttribute("href", `#${new URLSearchParams({ sketch: name })}`);
      const facts = [
        format.weight(top.total, spec.unit),
        spec.window && `in ${spec.window.span}`,
        sketches.length > 1 && "· summed",
      ];
      setText(".note", facts.filter(Boolean).join(" "), card);
      setText(".alarm", (top.warnings ?? []).join(" "), card);
      showRows(find(".rows", card), top, spec.unit);
    },
  );
  setText("#overview-note", more ? `The first ${LISTS} lists. Type a prefix to find the others.` : "");
}
