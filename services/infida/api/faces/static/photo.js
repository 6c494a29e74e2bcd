// Drop a photo: its boxes, the path that it took, and why that model won.

import { byId, cells, colour, html, legendEntry, number, svg } from "./dom.js";
import { OUTCOMES } from "./work.js";

const PARTS = [
  ["rtt_ms", "RTT"], ["link_ms", "Upload"], ["inference_ms", "Inference"], ["wait_cost_ms", "Wait"],
  ["accuracy_cost_ms", "Inaccuracy"],
];
let photo, photoUrl;
let latest = 0;

export function showTasks(network) {
  const chosen = byId("task").value;
  byId("task").replaceChildren(...network.tasks.map(({ name }) => new Option(name, name, false, name === chosen)));
}

function drawPicture({ image, detections, escalated_from, explain }) {
  const picture = byId("picture");
  byId("drop").classList.toggle("filled", Boolean(image));
  if (!image) return picture.replaceChildren();
  picture.setAttribute("viewBox", `0 0 ${image.width} ${image.height}`);
  const size = 13 * Math.max(image.width / picture.clientWidth, image.height / picture.clientHeight);
  const labels = [...new Set(detections.map((found) => found.label))];
  const tags = [];
  const boxes = detections.map(({ label, score, box: [x1, y1, x2, y2] }) => {
    const hue = colour(labels.indexOf(label));
    const text = `${label} ${score.toFixed(2)}`;
    const tag = { width: size * (0.56 * text.length + 0.5), height: size * 1.35 };
    const x = Math.max(0, Math.min(x1, image.width - tag.width));
    let y = Math.max(0, y1 - tag.height);
    // One object can have two labels; the weaker moves down until it can be read.
    const covers = (other) =>
      Math.abs(other.y - y) < 0.99 * tag.height && x < other.x + other.width && other.x < x + tag.width;
    while (tags.some(covers)) y += tag.height;
    tags.push({ x, y, ...tag });
    return svg("g", { class: "box", "data-label": label },
      svg("rect", { x: x1, y: y1, width: x2 - x1, height: y2 - y1, stroke: hue, fill: "none" }),
      svg("rect", { x, y, ...tag, fill: hue }),
      svg("text", { x: x + size / 4, y: y + size, "font-size": size }, text));
  });
  const first = (escalated_from && explain.escalation?.first.detections || []).map(({ box: [x1, y1, x2, y2] }) =>
    svg("rect", { class: "first", x: x1, y: y1, width: x2 - x1, height: y2 - y1 }));
  picture.replaceChildren(svg("image", { href: photoUrl, ...image }), ...first, ...boxes.reverse());
}

function comparison(explain) {
  const options = explain.options.map((row) => ({ ...row, link_ms: (row.upload_ms ?? 0) + (row.link_wait_ms ?? 0) }));
  // Every option pays for the inaccuracy of the best; the bars show only what tells them apart.
  const common = Math.min(...options.map((option) => option.accuracy_cost_ms));
  const longest = Math.max(...options.map((option) => option.cost_ms - common));
  const part = (option, key) => option[key] - (key === "accuracy_cost_ms" ? common : 0);
  return html("table", { id: "options", class: "figures" },
    html("tr", {}, html("th", {}, "Cost in ms"),
      PARTS.map(([, label], index) => html("th", { class: "legend" }, legendEntry(colour(index), label))),
      html("th", {}, "Total")),
    options.map((option) => html("tr", { class: option.chosen ? "chosen" : "" },
      html("td", {}, `${option.variant} at ${option.node}`,
        option.excluded && html("small", {}, ` ${option.excluded}`),
        html("div", { class: "parts" }, PARTS.map(([key], index) => html("span",
          { style: { width: `${100 * part(option, key) / longest}%`, background: colour(index) } })))),
      [...PARTS.map(([key]) => key), "cost_ms"].map((key) => html("td", {}, number(option[key], 1))))));
}

function escalation(answer) {
  const { outcome, doubt, times_usual_gain, more_doubtful_share, first } = answer.explain.escalation;
  const labels = (found) => (found.classes ?? found.detections ?? [])
    .map(({ label, score }) => `${label} ${score.toFixed(2)}`).join(", ") || "nothing";
  const row = (title, found) => html("tr", {}, cells(title, `${found.variant} at ${found.node}`, labels(found)));
  return html("div", { id: "escalation" },
    html("p", {}, html("strong", {}, OUTCOMES[outcome] ?? outcome),
      `. Its doubt was ${number(doubt, 2)}, and ${Math.round(100 * more_doubtful_share)}% of recent frames had more.`,
      ` A second look was worth ${number(times_usual_gain, 1)} times the usual gain.`),
    answer.escalated_from && html("table", { class: "figures" }, row("First (dashed)", first), row("Final", answer)));
}

function describe(answer) {
  const guesses = (answer.classes ?? []).map(({ label, score }) => `${label} ${score.toFixed(2)}`);
  const count = answer.detections.length;
  const found = answer.emulated ? "Emulated: no model looked at the photo" :
    guesses.join(", ") || `${count} object${count === 1 ? "" : "s"}`;
  return [
    html("p", {}, html("strong", {}, found), ` · ${answer.variant} · ${number(answer.timing_ms.total)} ms`),
    html("ol", { id: "path" }, answer.path.map((node) => html("li", {}, node))),
    html("p", { id: "reason" }, answer.explain.reason),
    answer.explain.escalation && escalation(answer),
    answer.explain.options && comparison(answer.explain),
  ].filter(Boolean);
}

async function send(onPath) {
  if (!photo) return;
  const serial = ++latest;
  byId("answer").replaceChildren(html("p", { class: "hint" }, "Sending…"));
  try {
    const query = new URLSearchParams({ task: byId("task").value, explain: true });
    const response = await fetch(`infer?${query}`, { method: "POST", body: photo });
    const fault = response.status === 413 ? "refused the photo as too large" : "gave no answer from it";
    const answer = await response.json().catch(() => (
      { error: `A proxy in front of the node ${fault} (HTTP ${response.status}).` }));
    if (serial !== latest) return;
    if (answer.error) throw new Error(answer.error);
    drawPicture(answer);
    byId("answer").replaceChildren(...describe(answer));
    onPath(answer.path);
  } catch (error) {
    drawPicture({});
    byId("answer").replaceChildren(html("p", { class: "error" }, error.message));
  }
}

export function setUpPhoto(onPath) {
  function take(file) {
    if (!file) return;
    URL.revokeObjectURL(photoUrl);
    [photo, photoUrl] = [file, URL.createObjectURL(file)];
    send(onPath);
  }
  byId("file").addEventListener("change", ({ target }) => {
    take(target.files[0]);
    // So that choosing the same file again sends it again.
    target.value = "";
  });
  byId("task").addEventListener("change", () => send(onPath));
  addEventListener("dragover", (event) => event.preventDefault());
  addEventListener("drop", (event) => {
    event.preventDefault();
    take(event.dataTransfer.files[0]);
  });
}
