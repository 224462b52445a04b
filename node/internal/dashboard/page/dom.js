// Builds the page. A string only ever becomes a text node.

/** @typedef {string | Node} Child */

/** @param {string} selector */
export const find = selector => /** @type {HTMLElement & HTMLInputElement} */ (document.querySelector(selector));

/** @template {Element} E @param {E} e @param {Record<string, string | number>} attributes @param {Child[]} children */
function fill(e, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, String(value));
  e.append(...children);
  return e;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Child[]} children */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/** @param {string} tag @param {Record<string, string | number>} attributes @param {Child[]} children */
export const svg = (tag, attributes, ...children) => fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Users' words, which may be long or run from right to left.
 * @param {string} [words]
 */
export const text = words => html("span", {class: "text"}, words ?? "");

/** @param {string} name */
export const state = name => html("span", {class: name}, name);

/** @param {string} words */
export const note = words => html("p", {class: "faint"}, words);

/** @param {string[]} heads @param {Child[][]} rows */
export const table = (heads, rows) => html("div", {class: "scroll"}, html("table", {},
  html("thead", {}, html("tr", {}, ...heads.map(head => html("th", {scope: "col"}, head)))),
  html("tbody", {}, ...rows.map(row => html("tr", {}, ...row.map(cell => html("td", {}, cell)))))));

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes * 1.0005, 1)) / 3), 6);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB", "PB", "EB"][power]}`;
}

/** @param {number} n @param {string} thing */
export const count = (n, thing) => `${n.toLocaleString("en")} ${thing}${n === 1 ? "" : "s"}`;

/**
 * Replaces what a section shows, unless that is the same, and keeps the place to which it was scrolled.
 * @param {string} id @param {Child[]} children
 */
export function show(id, children) {
  const old = find(`#${id} .view`), next = html("div", {class: "view"}, ...children);
  if (old.isEqualNode(next)) return;
  const left = old.querySelector(".scroll")?.scrollLeft ?? 0;
  old.replaceWith(next);
  if (left) next.querySelector(".scroll")?.scrollTo(left, 0);
}

/** @param {unknown} error */
export const trouble = error => [html("p", {class: "trouble"}, error instanceof Error ? error.message : String(error))];
