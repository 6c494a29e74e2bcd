// Polls the node that served the page, and hands what it says to each panel.

import { drawCharts, record } from "./charts.js";
import { byId, html, number, sum } from "./dom.js";
import { drawLinks } from "./links.js";
import { drawEvents, drawMemory } from "./memory.js";
import { setUpPhoto, showTasks } from "./photo.js";
import { drawTopology } from "./topology.js";

const POLL_MS = 1500;
const MAX_PROBLEMS = 6;
let network, status;
let lastPath = [];

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

function showHeader() {
  document.title = `${network.name} · infida`;
  byId("name").textContent = network.name;
  const facts = [`seen from ${network.node}`, network.policy, `alpha ${network.alpha}`,
    `slots of ${network.slot_seconds} s`];
  byId("badges").replaceChildren(
    network.emulated ? html("span", { class: "emulated" }, "emulated: no model runs") : "",
    ...facts.map((fact) => html("span", {}, fact)));
}

function showProblems(lines) {
  const more = lines.length > MAX_PROBLEMS ? [`and ${lines.length - MAX_PROBLEMS} more`] : [];
  const shown = [...lines.slice(0, MAX_PROBLEMS), ...more];
  byId("problems").replaceChildren(...shown.map((line) => html("li", {}, line)));
}

function draw() {
  if (!network) return;
  const nodes = Object.entries(status.nodes);
  const entered = (outcome) => sum(nodes.map(([, node]) => node.recent?.entered_rps[outcome] ?? 0));
  byId("traffic").textContent = `${number(entered("ok"))} answered a second` +
    ["shed", "failed"].map((kind) => (entered(kind) ? `, ${number(entered(kind))} ${kind}` : "")).join("");
  showProblems(nodes.flatMap(([name, node]) => node.problems.map(
    (problem) => `${name}${node.reachable ? "" : " is unreachable"}: ${problem}`)));
  drawTopology(network, status, lastPath);
  drawLinks(status);
  drawMemory(network, status);
  drawEvents(status);
  drawCharts(network);
}

async function poll() {
  try {
    if (document.hidden) return;
    const latest = await get("status");
    if (latest.nodes[latest.node].fingerprint !== network?.fingerprint) {
      network = await get("network");
      showHeader();
      showTasks(network);
    }
    status = latest;
    record(network, status);
    document.body.classList.remove("stale");
    draw();
  } catch (error) {
    document.body.classList.add("stale");
    showProblems([`${network?.node ?? "This node"} is unreachable (${error.message}). Trying again.`]);
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

setUpPhoto((path) => {
  lastPath = path;
  draw();
});
addEventListener("resize", draw);
poll();
