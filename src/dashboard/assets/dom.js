// Updates the page in place, so that a refresh keeps the focus and the selection.

/** @param {string} selector @param {ParentNode} [within] @returns {HTMLElement} */
export function find(selector, within = document) {
  const element = within.querySelector(selector);
  if (!(element instanceof HTMLElement)) throw new Error(`the page lacks ${selector}`);
  return element;
}

/** @param {string} selector @param {ParentNode} [within] */
export const input = (selector, within) => /** @type {HTMLInputElement} */ (find(selector, within));

/** @param {string} selector @param {string} text @param {ParentNode} [within] */
export function setText(selector, text, within) {
  const element = find(selector, within);
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Makes `list` hold a copy of `template` for each entry, reusing the one with the same key.
 * @template T
 * @param {string | HTMLElement} list @param {string} template @param {T[]} entries
 * @param {(entry: T) => string} keyOf @param {(element: HTMLElement, entry: T) => void} fill
 */
export function setChildren(list, template, entries, keyOf, fill) {
  const parent = typeof list === "string" ? find(list) : list;
  const model = find("*", /** @type {HTMLTemplateElement} */ (find(template)).content);
  const keys = new Set(entries.map(keyOf));
  /** @type {Map<string, HTMLElement>} */
  const kept = new Map();
  for (const child of /** @type {HTMLElement[]} */ ([...parent.children])) {
    const key = child.dataset.key ?? "";
    if (keys.has(key)) kept.set(key, child);
    else child.remove();
  }
  entries.forEach((entry, index) => {
    const element = kept.get(keyOf(entry)) ?? /** @type {HTMLElement} */ (model.cloneNode(true));
    element.dataset.key = keyOf(entry);
    fill(element, entry);
    if (parent.children[index] !== element) parent.insertBefore(element, parent.children[index] ?? null);
  });
}
