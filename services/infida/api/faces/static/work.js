// Answers, failures and latency by task and family, and what became of first answers.

import { byId, cells, headings, html, number, sum } from "./dom.js";

export const OUTCOMES = {
  escalated: "Went up: the first model had doubts",
  sure: "Stayed: no better model was worth its time",
  "no room": "Stayed: the better model or its link had no room",
  "too late": "Stayed: a second answer would have come too late",
  failed: "Stayed: the second look failed",
};

const share = (count, total) => `${number(count)} (${number(100 * count / (total || 1))}%)`;

export const workRows = (rows) => [
  headings("Task", "Family", "Sites", "Answered", "Failed", "Mean ms"),
  ...rows.map((row) => html("tr", {}, cells(
    row.task || "(no task yet)", row.family, number(row.sites ?? 1), number(row.answered),
    html("span", { class: row.failed ? "error" : "" }, share(row.failed, row.failed + row.answered)),
    row.latency_ms !== null && number(row.latency_ms, 1))))];

export function drawWork({ work, first_answers }) {
  byId("work").replaceChildren(...(work.length ? workRows(work) : [html("tr", {}, html("td", { class: "hint" }, "No requests."))]));
  const tasks = Object.entries(first_answers);
  byId("escalations").hidden = !tasks.length;
  byId("first-answers").replaceChildren(
    html("tr", {}, html("th", {}, "Task"), Object.entries(OUTCOMES).map(([name, title]) => html("th", { title }, name === "sure" ? "not worth it" : name))),
    ...tasks.map(([task, counts]) => html("tr", {}, cells(
      task, ...Object.keys(OUTCOMES).map((name) => share(counts[name] ?? 0, sum(Object.values(counts))))))));
}
