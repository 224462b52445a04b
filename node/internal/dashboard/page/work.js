// Alarms, transfers, jobs and rules, and why each stands as it does.

import {one} from "./api.js";
import {count, find, html, note, show, size, state, table, text, trouble} from "./dom.js";

const shown = 50;

/** @param {string} subject */
export function whyButton(subject) {
  const button = html("button", {class: "link", title: "Why?"}, text(subject));
  button.addEventListener("click", async () => {
    const title = find("#why h2");
    title.textContent = subject;
    show("why", [note("Asking…")]);
    /** @type {HTMLDialogElement} */ (title.closest("dialog")).showModal();
    const answer = await one("why", {subject}).then(drawExplanation, trouble);
    if (title.textContent === subject) show("why", answer);
  });
  return button;
}

/** @param {import("./api.js").Explanation} e */
const drawExplanation = e => [
  html("p", {}, text(e.summary)),
  e.quotes.length ? table(["Route", "Rate", "Brought", "Outcome"], e.quotes.map(q => [
    q.route.join(" → "), q.measured ? `${size(q.rate)}/s` : "", size(q.bytes), text(q.note || "won")])) : "",
  e.placements?.length ? table(["Rule", "Dataset", "State", "At", "Why"], e.placements.map(p => [
    p.rule, text(p.dataset), state(p.state), p.shares.map(share => share.site).join(", "), text(p.reason)])) : "",
];

/** @param {import("./api.js").Status} status */
export const drawAlarms = status => status.alarms.map(a => html("p", {}, html("b", {class: "trouble"}, "Alarm: "), text(a.message)));

/** @param {import("./api.js").Status} status */
export function drawTransfers(status) {
  const first = status.transfers.slice(0, 5);
  const rest = status.pending > first.length ? `And ${count(status.pending - first.length, "other")}.` : first.length ? "" : "This site has all that it wants.";
  return [...first.map(p => html("div", {}, whyButton(p.dataset), html("progress", {value: p.bytes, max: p.total_bytes || 1}),
    note(`${size(p.bytes)} of ${size(p.total_bytes)}; ${p.waiting || `${size(p.rate)}/s from ${p.sources?.join(", ") ?? "nobody yet"}`}`))), note(rest)];
}

/**
 * Those that need a look come first.
 * @template T @param {T[]} all @param {(each: T) => boolean} open
 */
const pick = (all, open) => [...all.filter(open), ...all.filter(each => !open(each)).reverse()].slice(0, shown);

/** @param {number} total @param {string} command */
const more = (total, command) => total > shown ? note(`\`${command}\` lists all ${total.toLocaleString("en")}.`) : "";

/** @param {import("./api.js").Job[]} jobs */
export const drawJobs = jobs => jobs.length === 0 ? [note("There are none. `ferry replicate` orders one.")] : [
  table(["Job", "State", "Dataset", "At", "Files", "Why"], pick(jobs, job => !job.ended).map(job => [
    whyButton(job.job), state(job.state), text(job.dataset), job.site, `${job.finished}/${job.total}`, text(job.waiting)])),
  more(jobs.length, "ferry job ls"),
];

/** @param {import("./api.js").Rule[]} rules */
export const drawRules = rules => rules.length === 0 ? [note("There are none. `ferry rule add` makes one.")] : [
  table(["Rule", "State", "Datasets", "Copies", "On", "OK", "Why"], pick(rules, rule => rule.state !== "ok").map(rule => [
    whyButton(rule.rule), state(rule.state), text(rule.pattern), `${rule.copies}${rule.tape ? " on tape" : ""}`, text(rule.on), `${rule.ok}/${rule.datasets}`, text(rule.reason)])),
  more(rules.length, "ferry rule ls"),
];
