// Each listed node's agreement with the large model, and the accuracies that follow from it.

import { byId, cells, headings, html, number } from "./dom.js";

function agreement({ agreement_percent: percent, margin_percent: margin, fell_from_percent: was }) {
  const text = `${number(percent)}% ± ${number(margin)}`;
  return was === null ? text : html("span", { class: "error" }, `${text}, was ${number(was)}%`);
}

export function drawAudits({ nodes }) {
  const audits = Object.entries(nodes).flatMap(([name, node]) => (node.audits ?? []).map((audit) => [name, audit]));
  byId("audits-card").hidden = !audits.length;
  byId("audits").replaceChildren(
    headings("Node", "Task", "Variant", "Agreement", "Samples", "Accuracy here", "In the catalog"),
    ...audits.flatMap(([name, { task, variants }]) => variants.map((row) => html("tr", {}, cells(
      name, task, row.variant, agreement(row), number(row.samples),
      number(row.site_accuracy, 1), number(row.catalog_accuracy, 1))))));
  byId("audit-states").replaceChildren(...audits.filter(([, { state }]) => state !== "settled")
    .map(([name, { task, state }]) => html("li", {}, `${name}, ${task}: ${state}`)));
}
