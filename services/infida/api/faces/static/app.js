// Polls the node that served the page, and hands what it says to each panel.

import { drawAudits } from "./audits.js";
import { drawCharts, record } from "./charts.js";
import { byId, html, number } from "./dom.js";
import { drawFleet, drawSite, openSite, setUpFleet } from "./fleet.js";
import { drawLinks } from "./links.js";
import { drawEvents, drawMemory } from "./memory.js";
import { setUpPhoto, showTasks } from "./photo.js";
import { drawTopology } from "./topology.js";
import { drawWork } from "./work.js";

const POLL_MS = 1500;
const MAX_PROBLEMS = 6;
// A larger network is not drawn whole.
const MAX_NODES = 60;
let network, status, listed, site, drawn, timer;
let lastPath = [];
let latestPoll = 0;

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(8000) });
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

function showProblems(lines, others = 0) {
  const more = others + Math.max(0, lines.length - MAX_PROBLEMS);
  const shown = [...lines.slice(0, MAX_PROBLEMS), ...(more ? [`and ${number(more)} more problems`] : [])];
  byId("problems").replaceChildren(...shown.map((line) => html("li", {}, line)));
}

function problemLine({ state, problem, count, nodes }) {
  const names = nodes.join(", ") + (count > nodes.length ? ` and ${number(count - nodes.length)} more` : "");
  const verb = count > 1 ? "are" : "is";
  const gone = ["offline", "never seen"].includes(state) ? ` ${verb} unreachable (${state})` : "";
  return `${names}${gone}: ${problem}`;
}

// Of a large network, the picture shows one site and the nodes that it talks to.
async function partToDraw(whole, opened) {
  if (network.nodes.length <= MAX_NODES) return whole;
  const nodes = { ...(opened ?? await get(`status?${new URLSearchParams({ site: whole.node })}`)).nodes };
  const hops = new Set(Object.values(nodes).flatMap((node) => (node.upstream ?? []).map((hop) => hop.node)));
  const others = [...hops].filter((name) => !nodes[name] && network.nodes.some((node) => node.name === name));
  const answers = await Promise.all(others.map((name) => get(`status?${new URLSearchParams({ site: name })}`)));
  return { nodes: Object.assign(nodes, ...answers.map((answer) => answer.nodes)) };
}

function draw() {
  if (!status) return;
  const { totals } = status;
  const entered = (outcome) => totals.recent.entered_rps[outcome] ?? 0;
  byId("traffic").textContent = `${number(entered("ok"))} answered a second` +
    ["shed", "failed"].map((kind) => (entered(kind) ? `, ${number(entered(kind))} ${kind}` : "")).join("");
  showProblems(totals.problems.map(problemLine), totals.more_problems);
  drawFleet(listed);
  drawSite(site);
  drawWork(totals);
  drawAudits({ nodes: { ...site?.nodes, ...listed.nodes }, trials: totals.trials ?? [] });
  const isDrawn = (name) => Object.hasOwn(drawn.nodes, name);
  byId("part").textContent = drawn === status ? "" : "One site and its next hops; open another in the list. ";
  drawTopology({
    nodes: network.nodes.filter(({ name }) => isDrawn(name)),
    links: network.links.filter(({ between }) => between.every(isDrawn)),
  }, drawn, lastPath);
  drawLinks(drawn === status ? status : { nodes: { ...status.nodes, ...drawn.nodes } });
  drawMemory(network, drawn);
  drawEvents(drawn);
  drawCharts(network);
}

async function poll() {
  const serial = ++latestPoll;
  clearTimeout(timer);
  try {
    if (document.hidden) return;
    const [search, name] = [byId("search").value.trim(), openSite()];
    const [whole, found, opened, first] = await Promise.all([
      get(`status?limit=${MAX_NODES}`),
      search && get(`status?${new URLSearchParams({ search, limit: MAX_NODES })}`),
      name && (!network || network.nodes.some((node) => node.site === name)) &&
        get(`status?${new URLSearchParams({ site: name })}`).catch(() => null),
      !network && get("network"),
    ]);
    if (first || whole.fingerprint !== network.fingerprint) {
      network = first || await get("network");
      showHeader();
      showTasks(network);
    }
    const part = await partToDraw(whole, opened || null);
    if (serial !== latestPoll) return;
    [status, listed, site, drawn] = [whole, found || whole, opened, part];
    record(network, status);
    document.body.classList.remove("stale");
    draw();
  } catch (error) {
    document.body.classList.add("stale");
    showProblems([`${network?.node ?? "This node"} is unreachable (${error.message}). Trying again.`]);
  } finally {
    if (serial === latestPoll) timer = setTimeout(poll, POLL_MS);
  }
}

setUpFleet(poll);
setUpPhoto((path) => {
  lastPath = path;
  draw();
});
addEventListener("resize", draw);
poll();
