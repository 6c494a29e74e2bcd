// Building elements. Names come from users' files, so text is only ever set as text.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const sum = (values) => values.reduce((total, value) => total + value, 0);

export const number = (value, digits = value < 10 && value % 1 ? 1 : 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });

export function age(seconds) {
  const [unit, length] = [["days", 86_400], ["h", 3600], ["min", 60]].find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit} ago`;
}

export const headings = (...names) => html("tr", {}, names.map((name) => html("th", {}, name)));

export const cells = (...values) => values.map((value) => html("td", {}, value));

// Steps of the golden angle keep neighbours in a list far apart in hue.
export const colour = (index) =>
  `oklch(${[0.76, 0.83, 0.7][index % 3]} 0.12 ${(250 + index * 137.5) % 360})`;

export const legendEntry = (background, label) =>
  html("span", {}, html("i", { style: { background } }), label);

export function tierName(tier, network) {
  const inTier = network.nodes.filter((node) => node.tier === tier);
  const stems = new Set(inTier.map((node) => node.name.replace(/[-_ ]?\d+$/, "")));
  const [stem] = stems;
  return stems.size === 1 && stem ? stem : `tier ${tier}`;
}
