// A page of datasets, with a column for each site that has some of them.

import {list} from "./api.js";
import {find, html, note, show, size, table, trouble} from "./dom.js";
import {whyButton} from "./work.js";

/** @typedef {import("./api.js").Dataset} Dataset */
/** @typedef {import("./api.js").Holding} Holding */

const pageSize = 25;

/**
 * The last name of each page before this one.
 * @type {string[]}
 */
let trail = [];
/** @type {Dataset[]} */
let page = [];
/** @type {Holding[] | undefined} */
let census;
let latest = 0;

/** @param {Dataset} dataset @param {Holding} [h] */
function cell(dataset, h) {
  if (!h) return "";
  const media = [h.on_disk && "disk", h.on_tape && "tape"].filter(Boolean).join("+");
  const share = `${Math.min(99, Math.floor(100 * h.bytes / Math.max(dataset.bytes, 1)))}%`;
  return html("span", {class: h.on_tape ? "tape" : h.on_disk ? "disk" : "part", title: `${size(h.bytes)} on disk${h.pledged ? ", for a rule" : ""}`}, media || share);
}

function draw() {
  const sites = [...new Set(census?.map(h => h.site))].sort();
  const held = new Map(census?.map(h => [`${h.site} ${h.dataset}`, h]));
  const rows = page.map(d => [
    whyButton(d.dataset), d.files.toLocaleString("en"), size(d.bytes), d.restricted ? "restricted" : "",
    ...sites.map(site => cell(d, held.get(`${site} ${d.dataset}`))),
  ]);
  show("datasets", rows.length ? [table(["Dataset", "Files", "Size", "", ...sites], rows), note(census ? "Replicas are as the sites that answer report them." : "Asking the sites what they hold…")]
    : [note("No dataset matches. `ferry publish` adds one.")]);
}

/** An answer to an earlier search is dropped. */
export async function loadDatasets() {
  const mine = ++latest, typed = find("#pattern").value.trim();
  const pattern = typed.includes("*") ? typed : typed ? `*${typed}*` : "*";
  try {
    /** @type {Dataset[]} */
    const found = await list("datasets", {pattern, where: find("#where").value.trim(), after: trail.at(-1) ?? "", limit: String(pageSize + 1)});
    if (mine !== latest) return;
    [page, find("#back").disabled, find("#next").disabled] = [found.slice(0, pageSize), trail.length === 0, found.length <= pageSize];
    draw();
    /** @type {Holding[]} */
    const holdings = await list("census", {}, {datasets: page.map(d => d.dataset)});
    if (mine !== latest) return;
    census = holdings;
    draw();
  } catch (error) {
    if (mine === latest) show("datasets", trouble(error));
  }
}

/** @param {string[]} to */
function turn(to) {
  [trail, census] = [to, undefined];
  loadDatasets();
}

let typing = 0;
find("#search").addEventListener("input", () => { clearTimeout(typing); typing = setTimeout(turn, 200, []); });
find("#search").addEventListener("submit", event => event.preventDefault());
find("#back").addEventListener("click", () => turn(trail.slice(0, -1)));
find("#next").addEventListener("click", () => turn([...trail, page[page.length - 1].dataset]));
