// This module has the helpers that build the page's elements. They turn a string only into a text node, never into
// markup, so no name or message from the mesh can inject HTML.

/** @typedef {string | Node} Child */

/** @param {string} selector */
export const find = selector => /** @type {HTMLElement & HTMLInputElement} */ (document.querySelector(selector));

/**
 * Sets an element's attributes, and appends its children.
 * @template {Element} E
 * @param {E} e
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function fill(e, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, String(value));
  e.append(...children);
  return e;
}

/**
 * Creates an HTML element.
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

/**
 * Creates an SVG element.
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Wraps text that users wrote, which may be very long or run from right to left.
 * @param {string} [words]
 */
export const text = words => html("span", {class: "text"}, words ?? "");

/**
 * Shows the state of a job or rule. The style sheet colours it by its name.
 * @param {string} name
 */
export const state = name => html("span", {class: name}, name);

/**
 * Returns a paragraph of faint text.
 * @param {string} words
 */
export const note = words => html("p", {class: "faint"}, words);

/** @param {string[]} heads @param {Child[][]} rows */
export const table = (heads, rows) =>
  html(
    "div",
    {class: "scroll"},
    html(
      "table",
      {},
      html("thead", {}, html("tr", {}, ...heads.map(head => html("th", {scope: "col"}, head)))),
      html("tbody", {}, ...rows.map(row => html("tr", {}, ...row.map(cell => html("td", {}, cell))))),
    ),
  );

/**
 * Formats a number of bytes with three significant digits, such as "1.23 GB".
 * @param {number} bytes
 */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes * 1.0005, 1)) / 3), 6);
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB", "PB", "EB"][power]}`;
}

/**
 * Formats a number and a noun, such as "3 sites".
 * @param {number} n
 * @param {string} thing
 */
export const count = (n, thing) => `${n.toLocaleString("en")} ${thing}${n === 1 ? "" : "s"}`;

/**
 * Replaces a section's content, unless the content is unchanged. A table keeps its horizontal scroll position.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, children) {
  const old = find(`#${id} .view`);
  const next = html("div", {class: "view"}, ...children);
  if (old.isEqualNode(next)) return;
  const left = old.querySelector(".scroll")?.scrollLeft ?? 0;
  old.replaceWith(next);
  if (left) next.querySelector(".scroll")?.scrollTo(left, 0);
}

/**
 * Returns the content of a section that could not be loaded.
 * @param {unknown} error
 */
export const errorView = error => [
  html("p", {class: "trouble"}, error instanceof Error ? error.message : String(error)),
];
