// The network as a picture: a column a tier, edge on the left.

import { byId, number, sum, svg } from "./dom.js";

// Rows follow a walk outwards from the repositories, so that a tree's links never cross.
function rows(network) {
  const tiers = new Map(network.nodes.map((node) => [node.name, node.tier]));
  const row = new Map();
  let next = 0;
  function place(name) {
    row.set(name, 0);
    const below = network.links
      .filter((link) => link.between.includes(name))
      .map((link) => link.between.find((end) => end !== name))
      .filter((other) => tiers.get(other) === tiers.get(name) + 1 && !row.has(other));
    below.forEach(place);
    row.set(name, below.length ? sum(below.map((other) => row.get(other))) / below.length : next++);
  }
  network.nodes.filter((node) => node.tier === 0).forEach((node) => place(node.name));
  network.nodes.filter((node) => !row.has(node.name)).forEach((node) => place(node.name));
  return { row, count: next };
}

function layOut(network, width) {
  const { row, count } = rows(network);
  const deepest = Math.max(...network.nodes.map((node) => node.tier));
  const column = width / (deepest + 1);
  const roomy = count <= 8;
  const box = { width: Math.min(136, column * (column < 110 ? 0.86 : 0.78)), height: roomy ? 46 : 19 };
  const step = roomy ? Math.max(60, 230 / count) : 22;
  const stride = deepest ? (width - box.width - 2) / deepest : 0;
  const at = new Map(network.nodes.map((node) => [node.name, {
    x: deepest ? 1 + box.width / 2 + (deepest - node.tier) * stride : width / 2,
    y: (row.get(node.name) + 0.5) * step,
  }]));
  return { at, box, roomy, height: count * step, gap: stride - box.width };
}

function link(layout, ends, { rps, share, label, classes }) {
  const [from, to] = ends.map((name) => layout.at.get(name)).sort((a, b) => a.x - b.x);
  const x1 = from.x + layout.box.width / 2;
  const x2 = to.x + (to.x === from.x ? 1 : -1) * layout.box.width / 2;
  const bend = to.x === from.x ? x1 + layout.gap / 2 : (x1 + x2) / 2;
  const d = `M${x1} ${from.y}C${bend} ${from.y} ${bend} ${to.y} ${x2} ${to.y}`;
  // Beside a slope, and above a level line.
  const slope = Math.sign(to.y - from.y);
  const text = { x: bend + 14 * Math.abs(slope), y: (from.y + to.y) / 2 - 11 * (slope || 1) };
  return svg("g", { class: `link ${classes}` },
    svg("title", {}, `${ends.join(" to ")}: ${label}, ${number(rps)} requests a second`),
    svg("path", { d }),
    rps > 0 && svg("path", { d, class: "flow", "stroke-width": 1.5 + 7 * Math.sqrt(share) }),
    rps > 0 && layout.gap > 30 && layout.roomy && svg("text", text, number(rps)));
}

function links(network, status, layout, path) {
  const sent = (from, to) => status.nodes[from]?.recent?.forwarded_rps[to] ?? 0;
  const served = sum(Object.values(status.nodes).map((node) => node.recent?.served_rps ?? 0));
  const joins = (ends, a, b) => ends.includes(a) && ends.includes(b);
  const detours = network.nodes.flatMap(({ name }) =>
    Object.keys(status.nodes[name]?.recent?.forwarded_rps ?? {})
      .filter((to) => layout.at.has(to) && !network.links.some((l) => joins(l.between, name, to)))
      .map((to) => ({ between: [name, to], detour: true })));
  return [...network.links, ...detours].map(({ between, rtt_ms, detour }) => {
    const rps = sent(...between) + sent(between[1], between[0]);
    const taken = path.some((name, hop) => hop > 0 && joins(between, name, path[hop - 1]));
    return link(layout, between, {
      rps,
      share: Math.min(1, rps / (served || rps)),
      label: detour ? "going around a node" : `${rtt_ms} ms`,
      classes: `${taken ? "taken" : ""} ${detour ? "detour" : ""}`,
    });
  });
}

function nodeBox(name, state, layout, busiest, path) {
  const { x, y } = layout.at.get(name);
  const { width, height } = layout.box;
  const rps = state.recent?.served_rps ?? 0;
  const health = !state.reachable ? "unreachable" : state.problems.length ? "degraded" : "ok";
  const detail = state.reachable ? number(rps) : layout.roomy && width > 80 ? state.state : "down";
  const frame = { x: -width / 2, y: -height / 2, width, height, rx: layout.roomy ? 8 : 5 };
  const withDetail = layout.roomy || width > 100;
  const letters = Math.floor((width - (withDetail && !layout.roomy ? 42 : 2)) / (width < 90 ? 5.6 : 6.6));
  const label = name.length > letters ? `${name.slice(0, letters - 3)}…${name.slice(-2)}` : name;
  const side = { "text-anchor": "start", x: 6 - width / 2 };
  const classes = [health, path.includes(name) && "taken", width < 90 && "small"].filter(Boolean);
  return svg("g", { class: `node ${classes.join(" ")}`, transform: `translate(${x} ${y})`, "data-node": name },
    svg("title", {}, [`${name}: ${health}`, state.device, ...state.problems].filter(Boolean).join("\n")),
    svg("rect", frame),
    svg("rect", { ...frame, class: "heat", opacity: 0.38 * Math.sqrt(rps / busiest) }),
    svg("text", layout.roomy ? { y: -8 } : withDetail ? side : {}, label),
    withDetail && svg("text",
      { class: "detail", ...(layout.roomy ? { y: 11 } : { "text-anchor": "end", x: width / 2 - 6 }) }, detail));
}

export function drawTopology(network, status, path) {
  const picture = byId("topology");
  const layout = layOut(network, picture.clientWidth);
  const known = network.nodes.filter(({ name }) => status.nodes[name]);
  const busiest = Math.max(1e-9, ...known.map(({ name }) => status.nodes[name].recent?.served_rps ?? 0));
  picture.setAttribute("height", layout.height);
  picture.replaceChildren(
    ...links(network, status, layout, path),
    ...known.map(({ name }) => nodeBox(name, status.nodes[name], layout, busiest, path)));
}
