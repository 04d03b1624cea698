// @ts-check
// The page of one router. It follows draw.js.

/**
 * @typedef {Record<string, number>} Counts
 * @typedef {{address: string, hops: number | null, silent?: boolean}} Peer
 * @typedef {{url: string, bytes: number, ttl_s: number, kernel: string}} Item
 * @typedef {{version: string, uptime_s: number, scheme: string, delivery: string, serves: boolean,
 *   addresses: string[], interfaces: {name: string, hook: string}[], hits: Counts, kernel: Counts,
 *   saved: {bytes: number, hops: number}, store: {items: number, pieces: number, bytes: number, limit: number},
 *   neighbours: Peer[], servers: Peer[], problems: string[], uplink: {state: string, saved_bytes: number}}} Status
 * @typedef {{cached: number, fetched: number, failed: number, saved_bytes: number}} Sums
 * @typedef {{hit_labels: string[], kernel_labels: string[], recent: {hits: number[], kernel: number[]}[],
 *   past: {now: Sums, hours: Sums[]}}} Past
 */

const PERIOD_MS = 2000;
const BARS = 60;
const MOST_PEERS = 14;
const HITS = ["local", "kernel", "neighbour", "path", "redirect", "server", "origin"];
const OUTCOMES = ["item", "offer", "xdp_offer", "redirect", "hand_up", "join", "miss"];

/**
 * Stacked bars of the growth of some counters, in so many `slots`.
 * @type {(field: string, counts: number[][], slots: number, scale: (top: number) => string, start: string) => void}
 */
const chart = (field, counts, slots, scale, start) => {
  const steps = counts.slice(1).map((now, i) => now.map((count, series) => Math.max(0, count - counts[i][series])));
  const top = Math.max(2, ...steps.map(sum));
  const [width, floor, height] = [360 / slots, 135, 120];
  const bars = steps.flatMap((step, i) =>
    step.flatMap((count, series) => {
      const y = floor - (sum(step.slice(0, series + 1)) / top) * height;
      const x = 360 - (steps.length - i) * width;
      return count ? [svg("rect", { x, y, width: width - 1, height: (count / top) * height, fill: COLOURS[series] })] : [];
    }));
  fill(field, [
    ...[floor, floor - height].map((y) => svg("line", { x1: 0, x2: 360, y1: y, y2: y })),
    svg("text", { x: 0, y: 11 }, scale(top)),
    svg("text", { x: 0, y: 148 }, start),
    svg("text", { x: 360, y: 148, "text-anchor": "end" }, "now"),
    ...bars,
  ]);
};

/** @type {(field: "hits" | "kernel", names: string[], labels: string[], status: Status, history: Past) => void} */
const recentChart = (field, names, labels, status, history) => {
  const counts = history.recent.map((sample) => names.map((name) => sample[field][labels.indexOf(name)]));
  chart(field, counts, BARS, (top) => `${(top * 1000) / PERIOD_MS} a second`, "2 min ago");
  fill(`${field}-key`, names.map((name, i) => keyed(COLOURS[i], `${name.replace("_", " ")} ${status[field][name]}`)));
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

/** @type {(status: Status, items: Item[], history: Past) => void} */
const show = (status, items, history) => {
  fill("name", [`Mesh cache ${status.addresses[0] ?? "(local only)"}`]);
  fill("about", [`Scheme ${status.scheme}, ${status.delivery} delivery, version ${status.version}, up ${span(status.uptime_s)}`]);
  fill("problems", status.problems.map((words) => html("p", words)));

  const [{ store, saved, uplink }, { now, hours }] = [status, history.past];
  const answered = now.cached + now.fetched;
  showFigures({
    Uplink: uplink.state,
    "From a cache": answered ? `${Math.round((100 * now.cached) / answered)}% of ${answered}` : "no answers",
    Failed: String(now.failed),
    "Uplink saved": size(uplink.saved_bytes),
    "Hops saved": String(saved.hops),
    [`Store, ${Math.round((100 * store.bytes) / Math.max(1, store.limit))}% full`]: `${store.items} items${store.pieces ? `, ${store.pieces} pieces` : ""}`,
  });
  recentChart("hits", HITS, history.hit_labels, status, history);
  recentChart("kernel", OUTCOMES, history.kernel_labels, status, history);
  const slots = Math.max(24, hours.length);
  chart("saved", [...hours, now].map((it) => [it.saved_bytes]), slots, (top) => `${size(top)} an hour`, `${slots} h ago`);
  neighbourhood(status);
  fill("items", items.map((item) => {
    const url = item.url.length > 160 ? `${item.url.slice(0, 160)}…` : item.url;
    const cells = [url, size(item.bytes), item.ttl_s < 0 ? "stale" : span(item.ttl_s), item.kernel];
    return html("tr", ...cells.map((cell) => html("td", cell)));
  }));
};

poll(async () => {
  const [status, items, history] = await Promise.all(["status.json", "items.json?limit=10", "history.json"].map(read));
  show(status, items, history);
}, PERIOD_MS);
