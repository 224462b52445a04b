// This module shows the table of datasets, a page at a time, with a column for each site that holds any of them.

import {list} from "./api.js";
import {find, html, note, show, size, table, errorView} from "./dom.js";
import {whyButton} from "./work.js";

/** @typedef {import("./api.js").Dataset} Dataset */
/** @typedef {import("./api.js").Holding} Holding */

const pageSize = 25;

/**
 * The name of the last dataset on each earlier page. The API continues a listing after a given name.
 * @type {string[]}
 */
let pageEnds = [];
/**
 * The datasets that are shown.
 * @type {Dataset[]}
 */
let page = [];
/**
 * What each site holds of those datasets. It is undefined until the sites have answered.
 * @type {Holding[] | undefined}
 */
let census;
/** The number of the latest search. */
let latest = 0;

/**
 * Returns the cell for one site's holding of a dataset: where a whole copy lies, or else the percentage held.
 * @param {Dataset} dataset
 * @param {Holding} [h]
 */
function cell(dataset, h) {
  if (!h) return "";
  const media = [h.on_disk && "disk", h.on_tape && "tape"].filter(Boolean).join("+");
  const share = `${Math.min(99, Math.floor((100 * h.bytes) / Math.max(dataset.bytes, 1)))}%`;
  return html(
    "span",
    {
      class: h.on_tape ? "tape" : h.on_disk ? "disk" : "part",
      title: `${size(h.bytes)} on disk${h.pledged ? ", for a rule" : ""}`,
    },
    media || share,
  );
}

function draw() {
  const sites = [...new Set(census?.map(h => h.site))].sort();
  const held = new Map(census?.map(h => [`${h.site} ${h.dataset}`, h]));
  const rows = page.map(d => [
    whyButton(d.dataset),
    d.files.toLocaleString("en"),
    size(d.bytes),
    d.restricted ? "restricted" : "",
    ...sites.map(site => cell(d, held.get(`${site} ${d.dataset}`))),
  ]);
  show(
    "datasets",
    rows.length
      ? [
          table(["Dataset", "Files", "Size", "", ...sites], rows),
          note(census ? "Replicas are as the sites that answer report them." : "Asking the sites what they hold…"),
        ]
      : [note("No dataset matches. `ferry publish` adds one.")],
  );
}

/** Loads and draws the current page. If another search starts meanwhile, the answers to this search are dropped. */
export async function loadDatasets() {
  const mine = ++latest;
  const typed = find("#pattern").value.trim();
  const pattern = typed.includes("*") ? typed : typed ? `*${typed}*` : "*";
  try {
    /** @type {Dataset[]} */
    const found = await list("datasets", {
      pattern,
      where: find("#where").value.trim(),
      after: pageEnds.at(-1) ?? "",
      limit: String(pageSize + 1),
    });
    if (mine !== latest) return;
    page = found.slice(0, pageSize);
    find("#back").disabled = pageEnds.length === 0;
    find("#next").disabled = found.length <= pageSize;
    draw();
    /** @type {Holding[]} */
    const holdings = await list("census", {}, {datasets: page.map(d => d.dataset)});
    if (mine !== latest) return;
    census = holdings;
    draw();
  } catch (error) {
    if (mine === latest) show("datasets", errorView(error));
  }
}

/**
 * Goes to the page that follows the last name in `to`, or to the first page if `to` is empty.
 * @param {string[]} to
 */
function goToPage(to) {
  pageEnds = to;
  census = undefined;
  loadDatasets();
}

let typing = 0;
find("#search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(goToPage, 200, []);
});
find("#search").addEventListener("submit", event => event.preventDefault());
find("#back").addEventListener("click", () => goToPage(pageEnds.slice(0, -1)));
find("#next").addEventListener("click", () => goToPage([...pageEnds, page[page.length - 1].dataset]));
