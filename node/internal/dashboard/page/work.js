// This module draws the alarms, transfers, jobs and rules, and the dialog that shows what `ferry why` would say.

import {one} from "./api.js";
import {count, find, html, note, show, size, state, table, text, errorView} from "./dom.js";

/** The most rows in the tables of jobs and rules. */
const shown = 50;

/**
 * Returns a button, labelled with a dataset, job or rule, that opens the dialog which explains its state.
 * @param {string} subject
 */
export function whyButton(subject) {
  const button = html("button", {class: "link", title: "Why?"}, text(subject));
  button.addEventListener("click", async () => {
    const title = find("#why h2");
    title.textContent = subject;
    show("why", [note("Asking…")]);
    /** @type {HTMLDialogElement} */ (title.closest("dialog")).showModal();
    const answer = await one("why", {subject}).then(drawExplanation, errorView);
    if (title.textContent === subject) show("why", answer);
  });
  return button;
}

/** @param {import("./api.js").Explanation} e */
const drawExplanation = e => [
  html("p", {}, text(e.summary)),
  e.quotes.length
    ? table(
        ["Route", "Rate", "Brought", "Outcome"],
        e.quotes.map(q => [
          q.route.join(" → "),
          q.measured ? `${size(q.rate)}/s` : "",
          size(q.bytes),
          text(q.note || "won"),
        ]),
      )
    : "",
  e.placements?.length
    ? table(
        ["Rule", "Dataset", "State", "At", "Why"],
        e.placements.map(p => [
          p.rule,
          text(p.dataset),
          state(p.state),
          p.shares.map(share => share.site).join(", "),
          text(p.reason),
        ]),
      )
    : "",
];

/** @param {import("./api.js").Status} status */
export const drawAlarms = status =>
  status.alarms.map(a => html("p", {}, html("b", {class: "trouble"}, "Alarm: "), text(a.message)));

/**
 * Says what a transfer is waiting for, or else how fast it runs and from where.
 * @param {import("./api.js").Progress} p
 */
const activity = p => p.waiting || `${size(p.rate)}/s from ${p.sources?.join(", ") ?? "nobody yet"}`;

/** @param {import("./api.js").Status} status */
export function drawTransfers(status) {
  const first = status.transfers.slice(0, 5);
  const rest =
    status.pending > first.length
      ? `And ${count(status.pending - first.length, "other")}.`
      : first.length
        ? ""
        : "This site has all that it wants.";
  return [
    ...first.map(p =>
      html(
        "div",
        {},
        whyButton(p.dataset),
        html("progress", {value: p.bytes, max: p.total_bytes || 1}),
        note(`${size(p.bytes)} of ${size(p.total_bytes)}; ${activity(p)}`),
      ),
    ),
    note(rest),
  ];
}

/**
 * Chooses the rows to show: first the rows for which `open` is true, and then the other rows in reverse order.
 * @template T
 * @param {T[]} all
 * @param {(each: T) => boolean} open
 */
const pick = (all, open) => [...all.filter(open), ...all.filter(each => !open(each)).reverse()].slice(0, shown);

/**
 * Returns a note that names the command which lists everything, if the table has left out rows.
 * @param {number} total
 * @param {string} command
 */
const more = (total, command) => (total > shown ? note(`\`${command}\` lists all ${total.toLocaleString("en")}.`) : "");

/** @param {import("./api.js").Job[]} jobs */
export const drawJobs = jobs =>
  jobs.length === 0
    ? [note("There are none. `ferry replicate` orders one.")]
    : [
        table(
          ["Job", "State", "Dataset", "At", "Files", "Why"],
          pick(jobs, job => !job.ended).map(job => [
            whyButton(job.job),
            state(job.state),
            text(job.dataset),
            job.site,
            `${job.finished}/${job.total}`,
            text(job.waiting),
          ]),
        ),
        more(jobs.length, "ferry job ls"),
      ];

/** @param {import("./api.js").Rule[]} rules */
export const drawRules = rules =>
  rules.length === 0
    ? [note("There are none. `ferry rule add` makes one.")]
    : [
        table(
          ["Rule", "State", "Datasets", "Copies", "On", "OK", "Why"],
          pick(rules, rule => rule.state !== "ok").map(rule => [
            whyButton(rule.rule),
            state(rule.state),
            text(rule.pattern),
            `${rule.copies}${rule.tape ? " on tape" : ""}`,
            text(rule.on),
            `${rule.ok}/${rule.datasets}`,
            text(rule.reason),
          ]),
        ),
        more(rules.length, "ferry rule ls"),
      ];
