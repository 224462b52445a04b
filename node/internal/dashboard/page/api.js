// This module calls the node's API, with the token that is stored for this browser tab.
// The types below are the parts of docs/openapi.json that the page uses.

/** @typedef {{name: string, online: boolean, tags: Record<string, string>}} Site */
/** @typedef {{from: string, to: string, rate: number, shut?: boolean}} Link */
/** @typedef {{site: string, sites: Site[], links: Link[], drawn?: string}} Mesh */
/**
 * @typedef {{
 *   dataset: string, bytes: number, total_bytes: number, rate: number, sources?: string[], waiting?: string
 * }} Progress
 */
/** @typedef {{pending: number, transfers: Progress[], alarms: {kind: string, message: string}[]}} Status */
/** @typedef {{dataset: string, files: number, bytes: number, restricted?: boolean}} Dataset */
/**
 * @typedef {{
 *   dataset: string, site: string, bytes: number, on_disk: boolean, on_tape: boolean, pledged: boolean
 * }} Holding
 */
/**
 * @typedef {{
 *   job: string, dataset: string, site: string, state: string, finished: number, total: number, ended?: string,
 *   waiting?: string
 * }} Job
 */
/**
 * @typedef {{
 *   rule: string, pattern: string, copies: number, tape: boolean, on: string, state: string, ok: number,
 *   datasets: number, reason?: string
 * }} Rule
 */
/** @typedef {{route: string[], rate: number, bytes: number, measured?: boolean, note?: string}} Quote */
/** @typedef {{rule: string, dataset: string, state: string, reason?: string, shares: {site: string}[]}} Placement */
/** @typedef {{summary: string, quotes: Quote[], placements?: Placement[]}} Explanation */

const key = "ferry-token";

/** @param {string} token */
export const setToken = token => sessionStorage.setItem(key, token.trim());
export const hasToken = () => Boolean(sessionStorage.getItem(key));

/**
 * Makes a request, and throws if it fails. If the node refuses the token, this also dispatches the event "refused",
 * whose detail is the reason.
 * @param {string} route
 * @param {Record<string, string>} query
 * @param {object} [body]
 */
async function call(route, query, body) {
  const response = await fetch(`v1/${route}?${new URLSearchParams(query)}`, {
    method: body ? "POST" : "GET",
    body: JSON.stringify(body),
    headers: {Authorization: `Bearer ${encodeURIComponent(sessionStorage.getItem(key) ?? "")}`},
  }).catch(() => {
    throw new Error("The node does not answer; is `ferry serve` running?");
  });
  if (response.ok) return response;
  const message = await response.json().then(
    failure => failure.error.message,
    () => `The node answered ${response.status}.`,
  );
  if (response.status === 401) dispatchEvent(new CustomEvent("refused", {detail: message}));
  throw new Error(message);
}

/**
 * Calls a route that answers with a single value.
 * @template T
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<T>}
 */
export const one = async (route, query = {}) => (await call(route, query)).json();

/**
 * Calls a route that answers with a stream, and returns all of the results.
 * @template T
 * @param {string} route
 * @param {Record<string, string>} query
 * @param {object} [body]
 * @returns {Promise<T[]>}
 */
export async function list(route, query = {}, body) {
  const lines = (await (await call(route, query, body)).text())
    .trim()
    .split("\n")
    .map(line => JSON.parse(line));
  const last = lines.pop();
  if (!last.done) throw new Error(last.error?.message ?? "The answer was cut short.");
  return lines.map(line => line.result);
}
