// Each node's memory as a bar of its models, and the loads and evictions behind it.

import { age, byId, colour, html, legendEntry, number } from "./dom.js";

const MAX_EVENTS = 40;
const RECENT_SECONDS = 2;
// Copies by node and model at the last drawing, to tell what has just arrived.
let before;

function bar(name, node, colours, now) {
  if (!node.reachable) return html("div", { class: "bar absent" }, node.state);
  const whole = node.budget_mb || node.used_mb;
  const tasks = [...colours.keys()];
  const models = node.loaded.toSorted((a, b) => tasks.indexOf(a.task) - tasks.indexOf(b.task));
  return html("div", { class: "bar" }, models.map((model) => {
    const key = JSON.stringify([name, model.task, model.variant]);
    now.set(key, model.copies);
    const fresh = before && model.copies > (before.get(key) ?? 0);
    const copies = model.copies > 1 ? ` ×${model.copies}` : "";
    return html("span", {
      class: fresh ? "fresh" : "",
      title: `${model.task}: ${model.variant}${copies}, ${number(model.memory_mb)} MB`,
      style: { width: `${100 * model.memory_mb / whole}%`, background: colours.get(model.task) ?? colours.get(model.task.replace(/@trial$/, "")) },
    }, html("b", {}, model.task), html("em", {}, model.variant + copies));
  }));
}

export function drawMemory(network, status) {
  const colours = new Map(network.tasks.map((task, index) => [task.name, colour(index)]));
  byId("tasks").replaceChildren(...[...colours].map(([task, fill]) => legendEntry(fill, task)));
  const now = new Map();
  const nodes = Object.entries(status.nodes);
  byId("memory").classList.toggle("dense", nodes.length > 12);
  byId("memory").replaceChildren(...nodes.map(([name, node]) => {
    const budget = node.budget_mb === null ? "" : ` / ${number(node.budget_mb ?? 0)}`;
    return html("div", { class: "row" },
      html("span", { title: name }, name),
      bar(name, node, colours, now),
      html("small", {}, node.reachable && `${number(node.used_mb, 0)}${budget} MB`));
  }));
  before = now;
}

export function drawEvents(status) {
  const events = Object.entries(status.nodes)
    .flatMap(([node, state]) => (state.events ?? []).map((event) => ({ ...event, node })))
    .sort((a, b) => a.age_seconds - b.age_seconds)
    .slice(0, MAX_EVENTS);
  byId("events").replaceChildren(...events.map((event) =>
    html("li", { class: `${event.event} ${event.age_seconds < RECENT_SECONDS ? "recent" : ""}`, title: event.reason },
      html("b", {}, event.event === "load" ? "+" : "−"),
      html("span", {}, `${event.node} ${event.event === "load" ? "loaded" : "evicted"} `,
        html("strong", {}, event.tasks ?? event.task), ` ${event.variant}`),
      html("small", {}, age(event.age_seconds)))));
}
