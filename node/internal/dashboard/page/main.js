// This module starts the page. It signs the user in, and then keeps reloading each section.

import {hasToken, list, one, setToken} from "./api.js";
import {loadDatasets} from "./datasets.js";
import {find, show, errorView} from "./dom.js";
import {drawMap} from "./map.js";
import {drawAlarms, drawJobs, drawRules, drawTransfers} from "./work.js";

/** Counts sign-ins and sign-outs. A polling loop ends when the number changes. */
let session = 0;

/**
 * Reloads a section every few seconds while the tab is visible. After a slow answer it pauses for five times as long
 * as the answer took, so that an open tab costs the mesh little.
 * @param {string} id
 * @param {number} seconds
 * @param {() => Promise<void>} load
 */
async function poll(id, seconds, load) {
  const mine = session;
  while (mine === session) {
    const start = performance.now();
    const seen = !document.hidden;
    if (seen) await load().catch(error => show(id, errorView(error)));
    await new Promise(wake => setTimeout(wake, seen ? Math.max(1000 * seconds, 5 * (performance.now() - start)) : 500));
  }
}

/**
 * Shows the dashboard if there is a token, and otherwise the sign-in form with the reason for the last refusal.
 * @param {string} refusal
 */
function startSession(refusal = "") {
  const signedIn = hasToken();
  session++;
  find("#door").hidden = signedIn;
  find("main").hidden = !signedIn;
  find("#leave").hidden = !signedIn;
  find("#refusal").textContent = refusal;
  if (!signedIn) return find("#token").focus();
  poll("map", 1, async () => {
    /** @type {import("./api.js").Mesh} */
    const mesh = await one("map");
    find("#site").textContent = mesh.site;
    document.title = `ferry: ${mesh.site}`;
    show("map", drawMap(mesh));
  });
  poll("datasets", 5, loadDatasets);
  poll("now", 1, async () => {
    const status = await one("status");
    show("alarms", drawAlarms(status));
    show("now", drawTransfers(status));
  });
  poll("jobs", 3, async () => show("jobs", drawJobs(await list("jobs"))));
  poll("rules", 5, async () => show("rules", drawRules(await list("rules"))));
}

// takeToken signs in with the token in the URL's fragment, if there is one. Browsers never send a fragment to a server,
// and this function removes it from the history at once.
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (token) setToken(token);
  history.replaceState(null, "", location.pathname);
  startSession();
}

find("#door").addEventListener("submit", event => {
  event.preventDefault();
  setToken(find("#token").value);
  find("#token").value = "";
  startSession();
});
find("#leave").addEventListener("click", () => {
  setToken("");
  location.reload();
});
addEventListener("refused", event => {
  if (hasToken()) {
    setToken("");
    startSession(/** @type {CustomEvent<string>} */ (event).detail);
  }
});
addEventListener("hashchange", takeToken);
takeToken();
