// The last two minutes: latency, accuracy, gain, and the share served at each tier.

import { byId, html, legendEntry, number, sum, svg, tierName } from "./dom.js";

const WINDOW_MS = 120_000;
const SHORTEST_WINDOW_MS = 20_000;
const [WIDTH, HEIGHT] = [300, 64];
const LINES = [
  { key: "latency_ms", title: "Latency", unit: "ms, mean" },
  { key: "accuracy", title: "Accuracy", unit: "points" },
  { key: "gain_ms", title: "Gain", unit: "ms a request" },
];
let history = [];

export function record(network, status) {
  const { recent } = status.totals;
  const total = recent.entered_rps.ok;
  const sample = { time: performance.now(), idle: !total, tiers: [] };
  for (const { key } of LINES) sample[key] = recent[key] ?? NaN;
  for (const { name, tier } of network.nodes) {
    sample.tiers[tier] = (sample.tiers[tier] ?? 0) + (recent.answered_by_rps[name] ?? 0) / total;
  }
  history = [...history.filter((old) => old.time > sample.time - WINDOW_MS), sample];
}

const span = () => Math.max(SHORTEST_WINDOW_MS, history.at(-1).time - history[0].time);
const x = (sample) => WIDTH * (1 - (history.at(-1).time - sample.time) / span());

// Stretches with traffic, so that a pause shows as a gap.
function stretches() {
  const found = [[]];
  for (const sample of history) sample.idle ? found.push([]) : found.at(-1).push(sample);
  return found.filter((stretch) => stretch.length);
}

const points = (stretch, y) => stretch.map((sample) => `${x(sample)},${y(sample)}`);

function card(title, headline, shapes, [low, high]) {
  return html("div", { class: "card chart" },
    html("h2", {}, title),
    history.at(-1).idle ? html("p", { class: "headline hint" }, "no traffic") : headline,
    html("div", { class: "plot" },
      html("small", {}, html("span", {}, high), html("span", {}, low)),
      svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" }, shapes)),
    html("small", { class: "span" }, `last ${Math.round(span() / 1000)} s`));
}

function line({ key, title, unit }) {
  const values = stretches().flat().map((sample) => sample[key]);
  const fromZero = key !== "accuracy";
  const low = Math.floor(fromZero ? Math.min(0, ...values) : Math.min(...values) - 1);
  const high = Math.ceil(fromZero ? Math.max(1, ...values) * 1.1 : Math.max(...values) + 1);
  const y = (sample) => HEIGHT * (high - sample[key]) / (high - low);
  const headline = html("p", { class: "headline" }, number(history.at(-1)[key], 1), html("small", {}, unit));
  const shapes = stretches().map((stretch) => svg("polyline", { points: points(stretch, y).join(" ") }));
  return card(title, headline, shapes, values.length ? [number(low), number(high)] : ["", ""]);
}

function shares(network) {
  const tiers = [...new Set(network.nodes.map((node) => node.tier))].sort((a, b) => b - a);
  const fill = (place) => {
    const far = place / Math.max(1, tiers.length - 1);
    return `oklch(${0.62 + 0.16 * far} 0.14 ${258 - 195 * far})`;
  };
  const level = (count) => (sample) =>
    HEIGHT * (1 - sum(tiers.slice(0, count).map((tier) => sample.tiers[tier] ?? 0)));
  const shapes = stretches().flatMap((stretch) => tiers.map((_, place) => svg("polygon", {
    fill: fill(place),
    points: [...points(stretch, level(place + 1)), ...points(stretch, level(place)).reverse()].join(" "),
  })));
  const legend = html("p", { class: "headline legend" }, tiers.map((tier, place) => legendEntry(
    fill(place), `${tierName(tier, network)} ${Math.round(100 * history.at(-1).tiers[tier])}%`)));
  return card("Served at", legend, shapes, ["0", "100%"]);
}

export function drawCharts(network) {
  byId("charts").replaceChildren(...LINES.map(line), shares(network));
}
