// The nodes by state, the list with its search, and the site that is open.

import { age, byId, cells, headings, html, number, sum } from "./dom.js";
import { workRows } from "./work.js";

const TYPING_MS = 150;
let typing;

export const openSite = () => new URLSearchParams(location.hash.slice(1)).get("site");

const seen = ({ last_seen_seconds: seconds }) => (seconds === null ? "never" : seconds < 2 ? "now" : age(seconds));
const state = (node) => html("span", { "data-state": node.state }, node.state);

// Replacing an element under the pointer would lose a click, so one that is unchanged stays.
function update(parent, children) {
  children.forEach((child, place) => {
    const old = parent.children[place];
    if (!old) parent.append(child);
    else if (old.tagName === "TR" && child.tagName === "TR") update(old, [...child.children]);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  [...parent.children].slice(children.length).forEach((old) => old.remove());
}

export function drawFleet({ totals, nodes, matches }) {
  const states = Object.entries(totals.states);
  update(byId("states"), [
    html("b", {}, `${number(totals.nodes)} node${totals.nodes === 1 ? "" : "s"}`),
    ...states.filter(([, count]) => count).reverse()
      .map(([name, count]) => html("button", { "data-state": name }, `${number(count)} ${name}`))]);
  const rank = (node) => states.findIndex(([name]) => name === node.state);
  const rows = Object.entries(nodes).sort(([, a], [, b]) => rank(a) - rank(b));
  update(byId("nodes"), [
    headings("Node", "State", "Seen", "Version", "In/s", "Problem, or models"),
    ...rows.map(([name, node]) => html("tr", {}, cells(
      html("a", { href: `#${new URLSearchParams({ site: node.site })}` }, name),
      state(node), seen(node), node.version,
      node.recent && number(sum(Object.values(node.recent.entered_rps))),
      node.problems[0] ?? [...new Set(node.loaded.map((model) => model.variant))].join(", "))))]);
  byId("more").textContent = !matches ? "No node matches." :
    matches > rows.length ? `The worst ${rows.length} of ${number(matches)}. Search for the others.` : "";
}

function details([name, node]) {
  const facts = [`seen ${seen(node)}`, node.version && `version ${node.version}`,
    node.fingerprint && `file ${node.task_fingerprint ?? node.fingerprint}`, node.device];
  return html("div", {},
    html("p", {}, html("strong", {}, name), " ", state(node), " ", html("small", {}, facts.filter(Boolean).join(" · "))),
    html("ul", { class: "error" }, node.problems.map((problem) => html("li", {}, problem))),
    node.loaded && html("p", { class: "hint" },
      node.loaded.map((model) => `${model.task}: ${model.variant}`).join(", ") || "No model is loaded."),
    node.work?.length > 0 && html("table", { class: "figures families" }, workRows(node.work)));
}

export function drawSite(report) {
  byId("site").hidden = !report;
  if (!report) return;
  update(byId("site"), [
    html("h2", {}, `Site ${openSite()}`, html("a", { href: "#" }, "Close")),
    ...Object.entries(report.nodes).map(details)]);
}

export function setUpFleet(refresh) {
  byId("search").addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(refresh, TYPING_MS);
  });
  byId("states").addEventListener("click", ({ target }) => {
    const chosen = target.dataset.state;
    if (!chosen) return;
    byId("search").value = byId("search").value === chosen ? "" : chosen;
    refresh();
  });
  addEventListener("hashchange", refresh);
}
