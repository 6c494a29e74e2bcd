// What each source gets, each variant's agreement, and the verdicts of trials, at the listed nodes.

import { byId, cells, headings, html, number } from "./dom.js";

const rowsOf = (nodes, key) =>
  Object.entries(nodes).flatMap(([name, node]) => (node[key] ?? []).map((row) => [name, row]));

const percent = ({ agreement_percent: value, margin_percent: margin }) =>
  value === null ? "" : `${number(value)}% ± ${number(margin)}`;

function agreement(row) {
  const was = row.fell_from_percent;
  const text = percent(row) + (was ? `, was ${number(was)}%` : "");
  return html("span", { class: was ? "error" : "" }, row.in_use ? html("b", {}, `${text}, in use`) : text);
}

function spent({ count, device_seconds: seconds, sent_bytes: bytes }) {
  return count ? `${number(count)}: ${number(seconds)} s, ${number(bytes / 1e6)} MB` : "";
}

function drawSources(sources) {
  byId("sources-card").hidden = !sources.length;
  byId("sources").replaceChildren(
    headings("Node", "Task", "Source", "Mostly gets", "Agreement", "Tiled", "Sent up",
      "Second looks", "They changed", "Audits"),
    ...sources.map(([name, row]) => {
      const looks = row.second_looks;
      return html("tr", {}, cells(
        name, row.task, row.source || "(no name)",
        row.variant && `${row.variant}${row.tiles ? " with tiles" : ""} at ${row.node}`,
        row.poor ? html("b", { class: "error" }, `poor ${percent(row)}`) : html("span", { title: row.state }, percent(row) || "–"),
        `${number(row.tiled_percent, 0)}%`, `${number(row.sent_up_percent, 0)}%`, spent(looks),
        looks.count > 0 && `${number(looks.changed_answers)} answers: +${number(looks.added_boxes)}, −${number(looks.dropped_boxes)} boxes`,
        spent(row.audits)));
    }));
}

function drawVariants(nodes) {
  const audits = rowsOf(nodes, "audits");
  byId("audits-card").hidden = !audits.length;
  byId("audits").replaceChildren(
    headings("Node", "Task", "Variant", "Agreement", "With tiles", "Samples", "Accuracy here", "In the catalog"),
    ...audits.flatMap(([name, { task, variants }]) => variants.map((row) => html("tr", {}, cells(
      name, task, row.variant, agreement(row), row.with_tiles && agreement(row.with_tiles),
      number(row.samples), number(row.site_accuracy, 1), number(row.catalog_accuracy, 1))))));
  const states = audits.filter(([, { state }]) => state !== "settled")
    .map(([name, { task, state }]) => `${name}, ${task}: ${state}`);
  const work = Object.entries(nodes).filter(([, node]) => node.audit_work?.inferences)
    .map(([name, { audit_work: { inferences, device_seconds: seconds } }]) =>
      `${name} has run ${number(inferences)} inferences for audits, which took ${number(seconds)} s`);
  byId("audit-states").replaceChildren(...[...states, ...work].map((text) => html("li", {}, text)));
}

function drawTrials(trials) {
  byId("trials-card").hidden = !trials.length;
  byId("trials").replaceChildren(
    headings("Node", "Task", "Family", "Verdict", "Lead", "Samples", "Compared"),
    ...trials.map(([name, row]) => html("tr", {}, cells(
      name, row.task, row.family, html("b", { class: row.verdict === "worse" ? "error" : "" }, row.verdict),
      row.lead_percent !== null && `${row.lead_percent > 0 ? "+" : ""}${number(row.lead_percent, 0)} ± ${number(row.margin_percent, 0)}`,
      number(row.samples), row.note))));
}

export function drawAudits({ nodes, trials }) {
  drawSources(rowsOf(nodes, "sources"));
  drawVariants(nodes);
  drawTrials([...trials.filter((row) => row.nodes > 1).map((row) => ["all sites", row]), ...rowsOf(nodes, "trials")]);
}
