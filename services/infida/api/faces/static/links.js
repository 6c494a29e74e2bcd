// Each measured link: its rate, how full it is, and what shrinking has saved.

import { byId, html, number } from "./dom.js";

const MAX_LINKS = 8;
const HEADINGS = ["Link", "Mbit/s", "In use", "Queued ms", "Sent MB", "Saved MB"];

export function drawLinks(status) {
  const links = Object.entries(status.nodes)
    .flatMap(([from, node]) => (node.upstream ?? []).map((link) => ({ from, ...link })))
    // The nodes of one site are behind the same link.
    .filter((link, at, all) => link.mbit_s && at === all.findIndex((l) => l.from === link.from && l.link === link.link))
    .sort((a, b) => b.use - a.use || b.sent_bytes - a.sent_bytes)
    .slice(0, MAX_LINKS)
    .sort((a, b) => a.from.localeCompare(b.from));
  byId("links").hidden = !links.length;
  byId("links").replaceChildren(
    html("tr", {}, HEADINGS.map((heading) => html("th", {}, heading))),
    ...links.map((link) => html("tr", {},
      html("td", {}, `${link.from} → ${link.link}`),
      html("td", {}, number(link.mbit_s)),
      html("td", {}, html("meter", { value: link.use, high: 0.85, optimum: 0 }), ` ${Math.round(100 * link.use)}%`),
      [link.wait_ms, link.sent_bytes / 1e6, link.saved_bytes / 1e6].map((value) => html("td", {}, number(value))))));
}
