// Signs in, and keeps each section fresh.

import {hasToken, list, one, setToken} from "./api.js";
import {loadDatasets} from "./datasets.js";
import {find, show, trouble} from "./dom.js";
import {drawMap} from "./map.js";
import {drawAlarms, drawJobs, drawRules, drawTransfers} from "./work.js";

let session = 0;

/**
 * Loads a section again and again while it can be seen. A slow answer makes for a long pause, so that an open tab
 * costs the mesh little.
 * @param {string} id @param {number} seconds @param {() => Promise<void>} load
 */
async function keep(id, seconds, load) {
  for (const mine = session; mine === session;) {
    const start = performance.now(), seen = !document.hidden;
    if (seen) await load().catch(error => show(id, trouble(error)));
    await new Promise(wake => setTimeout(wake, seen ? Math.max(1000 * seconds, 5 * (performance.now() - start)) : 500));
  }
}

/** @param {string} refusal */
function enter(refusal = "") {
  const signedIn = hasToken();
  session++;
  [find("#door").hidden, find("main").hidden, find("#leave").hidden, find("#refusal").textContent] = [signedIn, !signedIn, !signedIn, refusal];
  if (!signedIn) return find("#token").focus();
  keep("map", 1, async () => {
    /** @type {import("./api.js").Mesh} */
    const mesh = await one("map");
    [find("#site").textContent, document.title] = [mesh.site, `ferry: ${mesh.site}`];
    show("map", drawMap(mesh));
  });
  keep("datasets", 5, loadDatasets);
  keep("now", 1, async () => {
    const status = await one("status");
    show("alarms", drawAlarms(status));
    show("now", drawTransfers(status));
  });
  keep("jobs", 3, async () => show("jobs", drawJobs(await list("jobs"))));
  keep("rules", 5, async () => show("rules", drawRules(await list("rules"))));
}

// A fragment never reaches a server, and is taken out of the history at once.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) setToken(token);
  history.replaceState(null, "", location.pathname);
  enter();
}

find("#door").addEventListener("submit", event => {
  event.preventDefault();
  setToken(find("#token").value);
  find("#token").value = "";
  enter();
});
find("#leave").addEventListener("click", () => { setToken(""); location.reload(); });
addEventListener("refused", event => { if (hasToken()) { setToken(""); enter(/** @type {CustomEvent<string>} */ (event).detail); } });
addEventListener("hashchange", takeToken);
takeToken();
