// @ts-check
// Everything from the daemon goes in as text, never as markup: URLs come from strangers.
"use strict";

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{address: string, hops: number | null, silent?: boolean}} Peer
 * @typedef {{url: string, bytes: number, ttl_s: number, kernel: string}} Item
 * @typedef {{version: string, uptime_s: number, scheme: string, delivery: string, serves: boolean,
 *   addresses: string[], interfaces: {name: string, hook: string}[], hits: Counts, kernel: Counts,
 *   saved: {bytes: number, hops: number}, store: {items: number, pieces: number, bytes: number, limit: number},
 *   neighbours: Peer[], servers: Peer[], problems: string[], uplink: {state: string}}} Status
 */

const PERIOD_MS = 2000;
const BARS = 60;
const MOST_PEERS = 14;
const COLOURS = ["#009e73", "#0072b2", "#56b4e9", "#cc79a7", "#b5a800", "#e69f00", "#8a94a3"];
const HITS = ["local", "kernel", "neighbour", "path", "redirect", "server", "origin"];
const OUTCOMES = ["item", "offer", "xdp_offer", "redirect", "hand_up", "join", "miss"];

/** @type {Status[]} */
const past = [];

/** @type {(tag: string, ...children: (Node | string)[]) => HTMLElement} */
const html = (tag, ...children) => {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
};

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => Element} */
const svg = (tag, attributes, text = "") => {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.textContent = text;
  return element;
};

/** @type {(id: string, children: (Node | string)[]) => void} */
const fill = (id, children) => document.getElementById(id)?.replaceChildren(...children);

/** @type {(numbers: number[]) => number} */
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

/** @type {(bytes: number) => string} */
const size = (bytes) => {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
};

/** @type {(seconds: number) => string} */
const span = (seconds) => {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} d`;
};

/** @type {(colour: string, text: string) => HTMLElement} */
const keyed = (colour, text) => {
  const swatch = html("i");
  swatch.style.background = colour;
  return html("li", swatch, text);
};

/** Stacked bars of each counter's growth. @type {(field: "hits" | "kernel", names: string[]) => void} */
const chart = (field, names) => {
  const steps = past.slice(1).map((now, i) => names.map((name) => Math.max(0, now[field][name] - past[i][field][name])));
  const top = Math.max(2, ...steps.map(sum));
  const [width, floor, height] = [360 / BARS, 135, 120];
  const bars = steps.flatMap((step, i) =>
    step.flatMap((count, series) => {
      const y = floor - (sum(step.slice(0, series + 1)) / top) * height;
      const x = 360 - (steps.length - i) * width;
      return count ? [svg("rect", { x, y, width: width - 1, height: (count / top) * height, fill: COLOURS[series] })] : [];
    }));
  fill(field, [
    ...[floor, floor - height].map((y) => svg("line", { x1: 0, x2: 360, y1: y, y2: y })),
    svg("text", { x: 0, y: 11 }, `${(top * 1000) / PERIOD_MS} a second`),
    svg("text", { x: 0, y: 148 }, "2 min ago"),
    svg("text", { x: 360, y: 148, "text-anchor": "end" }, "now"),
    ...bars,
  ]);
  const totals = past[past.length - 1][field];
  fill(`${field}-key`, names.map((name, i) => keyed(COLOURS[i], `${name.replace("_", " ")} ${totals[name]}`)));
};

/** This router in the middle, neighbours on the inner ring, all else on the outer. @type {(status: Status) => void} */
const neighbourhood = (status) => {
  const others = status.neighbours.filter((peer) => !status.servers.some((it) => it.address === peer.address));
  const peers = [...status.servers, ...others].slice(0, MOST_PEERS);
  const placed = peers.map((peer, i) => {
    const [angle, reach] = [(2 * Math.PI * i) / peers.length - Math.PI / 2, peer.hops === 1 ? 0.62 : 1];
    return { peer, serves: i < status.servers.length, x: 125 * reach * Math.cos(angle), y: 105 * reach * Math.sin(angle) };
  });
  const unseen = status.servers.length + others.length - peers.length;
  fill("map", [
    ...[0.62, 1].map((reach) => svg("ellipse", { class: "ring", rx: 125 * reach, ry: 105 * reach, "stroke-dasharray": "2 4" })),
    ...placed.map(({ peer, x, y }) => svg("line", { x2: x, y2: y, "stroke-width": 2, "stroke-dasharray": peer.hops === 1 ? "" : "6 4" })),
    svg("circle", { r: 10, fill: COLOURS[0] }),
    svg("text", { y: 23 }, status.serves ? "this router, a server" : "this router"),
    ...placed.flatMap(({ peer, serves, x, y }) => {
      const far = peer.hops && peer.hops > 1 ? `, ${peer.hops} hops` : "";
      return [
        svg("circle", { cx: x, cy: y, r: 7, fill: serves ? COLOURS[5] : COLOURS[1] }),
        svg("text", { x, y: y + (y < 0 ? -12 : 19) }, `${peer.address}${far}${peer.silent ? ", silent" : ""}`),
      ];
    }),
    svg("text", { x: 145, y: 130 }, unseen ? `and ${unseen} more` : ""),
  ]);
  const hooks = status.interfaces.map((it) => html("li", `${it.name}: ${it.hook}`));
  fill("interfaces", [keyed(COLOURS[5], "server"), keyed(COLOURS[1], "neighbour"), ...hooks]);
};

/** @type {(status: Status, items: Item[]) => void} */
const show = (status, items) => {
  if (status.uptime_s < (past.at(-1)?.uptime_s ?? 0)) past.length = 0;
  past.push(status);
  past.splice(0, past.length - BARS - 1);
  fill("name", [`Mesh cache ${status.addresses[0] ?? "(local only)"}`]);
  fill("about", [`Scheme ${status.scheme}, ${status.delivery} delivery, version ${status.version}, up ${span(status.uptime_s)}`]);
  fill("problems", status.problems.map((words) => html("p", words)));

  const { hits, store, saved } = status;
  const asked = sum(Object.values(hits));
  const figures = {
    Uplink: status.uplink.state,
    "From a cache": asked ? `${Math.round(100 * (1 - (hits.server + hits.origin) / asked))}% of ${asked}` : "no requests",
    "Bytes saved": size(saved.bytes),
    "Hops saved": String(saved.hops),
    [`Store, ${Math.round((100 * store.bytes) / Math.max(1, store.limit))}% full`]: `${store.items} items${store.pieces ? `, ${store.pieces} pieces` : ""}`,
  };
  fill("figures", Object.entries(figures).map(([name, value]) => html("div", html("dt", name), html("dd", value))));
  chart("hits", HITS);
  chart("kernel", OUTCOMES);
  neighbourhood(status);
  fill("items", items.map((item) => {
    const url = item.url.length > 160 ? `${item.url.slice(0, 160)}…` : item.url;
    const cells = [url, size(item.bytes), item.ttl_s < 0 ? "stale" : span(item.ttl_s), item.kernel];
    return html("tr", ...cells.map((cell) => html("td", cell)));
  }));
};

/** @type {() => Promise<void>} */
const poll = async () => {
  const trouble = /** @type {HTMLElement} */ (document.getElementById("trouble"));
  try {
    const read = (/** @type {string} */ path) => fetch(path).then((answer) => answer.json());
    const [status, items] = await Promise.all([read("status.json"), read("items.json?limit=10")]);
    show(status, items);
    trouble.hidden = true;
  } catch {
    trouble.hidden = false;
  }
  setTimeout(poll, PERIOD_MS);
};

poll();
