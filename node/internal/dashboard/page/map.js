// This module draws the map of the sites and the links between them.

import {count, note, size, svg} from "./dom.js";

/** @typedef {import("./api.js").Mesh} Mesh */
/** @typedef {{x: number, y: number}} Point */

const width = 720;
const height = 380;
const margin = 44;
// With more sites than this, names and rates show only when the pointer hovers over them.
const labelled = 30;

/** The positions of the sites. `of` identifies the set of sites for which the positions were worked out. */
let layout = {of: "", places: /** @type {Map<string, Point>} */ (new Map())};

/**
 * Returns each site's position. Up to 12 sites stand in a ring. For more sites it runs a force-directed layout, in
 * which all sites repel each other and links pull their ends together.
 * @param {Mesh} mesh
 */
function arrange(mesh) {
  const n = mesh.sites.length;
  const step = Math.sqrt(4 / n);
  const points = mesh.sites.map((_, i) => ({
    x: -Math.cos((2 * Math.PI * i) / n),
    y: -Math.sin((2 * Math.PI * i) / n),
    dx: 0,
    dy: 0,
  }));
  const places = new Map(mesh.sites.map((site, i) => [site.name, points[i]]));
  const pairs = mesh.links.map(link => [places.get(link.from) ?? points[0], places.get(link.to) ?? points[0]]);
  const rounds = n <= 12 ? 0 : Math.min(60, Math.ceil(4e6 / n ** 2));
  const pull = n / (pairs.length + n) / step;
  for (let round = rounds; round > 0; round--) {
    for (const p of points) {
      p.dx = -3 * p.x;
      p.dy = -3 * p.y;
      for (const q of points) {
        const x = p.x - q.x;
        const y = p.y - q.y;
        const push = (step * step) / (x * x + y * y + 1e-4);
        p.dx += x * push;
        p.dy += y * push;
      }
    }
    for (const [p, q] of pairs) {
      const x = (p.x - q.x) * pull;
      const y = (p.y - q.y) * pull;
      p.dx -= x;
      p.dy -= y;
      q.dx += x;
      q.dy += y;
    }
    for (const p of points) {
      const scale = Math.min(0.1, (0.2 * round) / rounds / Math.hypot(p.dx, p.dy));
      p.x += p.dx * scale;
      p.y += p.dy * scale;
    }
  }
  const reach = Math.max(...points.map(p => Math.max(Math.abs(p.x), Math.abs(p.y))));
  for (const p of points) {
    p.x = Math.round(width / 2 + (p.x / reach) * (width / 2 - 2 * margin));
    p.y = Math.round(height / 2 + (p.y / reach) * (height / 2 - margin));
  }
  return places;
}

/**
 * Returns the content of the map's section: the drawing, and a sentence that sums it up.
 * @param {Mesh} mesh
 */
export function drawMap(mesh) {
  const of = `${Boolean(mesh.drawn)} ${mesh.sites.map(site => site.name)}`;
  const few = mesh.sites.length <= labelled;
  if (layout.of !== of) layout = {of, places: arrange(mesh)};
  const at = (/** @type {string} */ name) => layout.places.get(name) ?? {x: 0, y: 0};
  // A large mesh has thousands of idle links, which are quicker to draw as one shape.
  const idle = mesh.links
    .filter(link => link.from < link.to)
    .map(link => `M${at(link.from).x} ${at(link.from).y}L${at(link.to).x} ${at(link.to).y}`);
  const idleWidth = Math.min(1.2, 12 / Math.sqrt(idle.length + 1)).toFixed(2);
  const lines = [svg("path", {d: idle.sort().join(""), "stroke-width": idleWidth})];
  const rates = [];
  for (const link of mesh.links.filter(link => link.rate > 0 || link.shut)) {
    const p = at(link.from);
    const q = at(link.to);
    const rate = `${size(link.rate)}/s`;
    const width = Math.max(1.5, Math.log10(link.rate) - 4.5).toFixed(1);
    lines.push(
      svg(
        "line",
        {x1: p.x, y1: p.y, x2: q.x, y2: q.y, "stroke-width": width, class: link.rate > 0 ? "busy" : "shut"},
        svg("title", {}, `${link.from} to ${link.to}: ${link.shut ? "takes no new work" : rate}`),
      ),
    );
    if (few && link.rate > 0)
      rates.push(
        svg(
          "text",
          {class: "rate", x: 0.4 * p.x + 0.6 * q.x, y: 0.4 * p.y + 0.6 * q.y + (link.from < link.to ? -7 : 17)},
          rate,
        ),
      );
  }
  const sites = mesh.sites.map(site => {
    const {x, y} = at(site.name);
    const self = site.name === mesh.site;
    const facts = [
      site.name,
      site.online ? "online" : "not answering",
      ...Object.entries(site.tags).map(([k, v]) => (v ? `${k}=${v}` : k)),
    ];
    return svg(
      "g",
      {class: self ? "self" : site.online ? "online" : "offline"},
      svg("title", {}, facts.join("\n")),
      svg("circle", {cx: x, cy: y, r: few ? 9 : 5}),
      few || self ? svg("text", {x, y: y < height / 2 ? y - 15 : y + 28}, site.name) : "",
    );
  });
  const away = mesh.sites.filter(site => !site.online).map(site => site.name);
  const totalRate = mesh.links.reduce((sum, link) => sum + link.rate, 0);
  let words = `${count(mesh.sites.length, "site")}, moving ${size(totalRate)}/s.`;
  if (away.length > 0) {
    const rest = away.length > 8 ? ` and ${away.length - 8} more` : "";
    words += mesh.drawn ? ` Not answering: ${away.slice(0, 8).join(", ")}${rest}.` : " Asking which are online…";
  }
  return [
    svg(
      "svg",
      {viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Map of the mesh"},
      ...lines,
      ...rates,
      ...sites,
    ),
    note(words),
  ];
}
