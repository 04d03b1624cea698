// @ts-check
// The page of the whole mesh. It follows draw.js.

/**
 * @typedef {{state: string, saved_bytes?: number}} Uplink
 * @typedef {{address: string | null, reachable: boolean, older: boolean, hops: number | null, last_seen_s: number,
 *   version: string | null, gateway: boolean, uplink: Uplink, store: {bytes: number, limit: number} | null,
 *   pins: {count: number, held: number} | null, problem_count: number, problems: string[],
 *   neighbours: [string, number][]}} Router
 * @typedef {{routers: Router[], gateways: {reachable: boolean, uplink: Uplink}[], uplink: Uplink}} View
 */

/** Each update is a flood. */
const MESH_PERIOD_MS = 15000;

/** With more routers, only those that need a look are named in the drawing. */
const MOST_NAMES = 20;

/** @type {[string, string, (it: Router) => boolean][]} */
const STATES = [
  ["unreachable", "#d55e00", (it) => !it.reachable],
  ["has a problem", COLOURS[5], (it) => it.problem_count > 0],
  ["older release", COLOURS[6], (it) => it.older],
  ["well", COLOURS[0], () => true],
];

/** @type {(it: Router) => number} */
const stateOf = (it) => STATES.findIndex(([, , fits]) => fits(it));

/** A row for each number of hops, and in it each router below its neighbours. @type {(routers: Router[]) => void} */
const drawMesh = (routers) => {
  const numbers = new Map(routers.map((it, i) => [it.address, i]));
  const links = routers.flatMap((it, a) => it.neighbours.flatMap(([address]) => {
    const b = numbers.get(address) ?? a;
    return b > a || (b < a && !routers[b].neighbours.some(([other]) => other === it.address)) ? [[a, b]] : [];
  }));
  const beside = routers.map((_, i) => links.flatMap(([a, b]) => (a === i ? [b] : b === i ? [a] : [])));
  const last = Math.max(...routers.map((it) => it.hops ?? 0));
  const rows = routers.map((it, i) => it.hops ?? 1 + Math.min(last, ...beside[i].map((other) => routers[other].hops ?? last)));
  const [xs, isRoomy] = [routers.map(() => 0.5), routers.length <= MOST_NAMES];
  const [gap, depth] = [isRoomy ? 60 : 36, Math.max(...rows)];
  let width = 360;
  for (let row = 1; row <= depth; row++) {
    const pull = (/** @type {number} */ i) => {
      const above = beside[i].filter((other) => rows[other] < row).map((other) => xs[other]);
      return above.length ? sum(above) / above.length : 1;
    };
    const members = rows.flatMap((it, i) => (it === row ? [i] : [])).sort((a, b) => pull(a) - pull(b));
    members.forEach((i, place) => (xs[i] = (place + 0.5) / members.length));
    width = Math.max(width, members.length * (isRoomy ? 70 : 20));
  }
  const at = routers.map((_, i) => ({ x: xs[i] * width, y: 16 + rows[i] * gap }));
  document.getElementById("mesh")?.setAttribute("viewBox", `0 0 ${width} ${depth * gap + 44}`);
  fill("mesh", [
    ...links.map(([a, b]) => svg("line", {
      x1: at[a].x, y1: at[a].y, x2: at[b].x, y2: at[b].y, "stroke-dasharray": routers[a].reachable && routers[b].reachable ? "" : "3 3",
    })),
    ...routers.flatMap((it, i) => {
      const [{ x, y }, colour, name] = [at[i], STATES[stateOf(it)][1], it.address ?? "this router"];
      const mark = it.gateway ? svg("rect", { x: x - 8, y: y - 8, width: 16, height: 16, fill: colour }) : svg("circle", { cx: x, cy: y, r: 7, fill: colour });
      mark.append(svg("title", {}, name));
      const isNamed = isRoomy || !i || it.gateway || !it.reachable;
      return [mark, svg("text", { x, y: y + 20 }, isNamed ? name.replace(/^.*(.{13})$/, (all, end) => (all.length > 15 ? `…${end}` : all)) : "")];
    }),
  ]);
  fill("key", [...STATES.map(([name, colour]) => keyed(colour, name)), html("li", "■ gateway")]);
};

/** @type {(it: Router) => HTMLElement} */
const routerRow = (it) => {
  const hops = it.hops === 0 ? "this router" : it.hops === null ? "" : `${it.hops} hop${it.hops > 1 ? "s" : ""}`;
  const facts = [
    it.gateway && `gateway, uplink ${it.uplink.state}`,
    it.older ? "older release" : it.version && `version ${it.version}`,
    it.store && `store ${size(it.store.bytes)} of ${size(it.store.limit)}`,
    it.pins?.count && `${it.pins.held} of ${it.pins.count} pins held`,
    it.uplink.saved_bytes && `saved ${size(it.uplink.saved_bytes)}`,
  ];
  const unshown = it.problem_count - it.problems.length;
  const troubles = [...it.problems, unshown > 0 && `and ${unshown} more`, !it.reachable && `unreachable, last seen ${span(it.last_seen_s)} ago`];
  return html("li",
    html("div", html("b", it.address ?? "this router"), html("small", hops)),
    html("span", facts.filter(Boolean).join(" · ")),
    ...troubles.flatMap((words) => (words ? [html("p", words)] : [])));
};

poll(async () => {
  const { routers, gateways, uplink } = /** @type {View} */ (await read("mesh.json"));
  showFigures({
    "Routers within reach": `${routers.filter((it) => it.reachable).length} of ${routers.length}`,
    Uplink: uplink.state,
    "Gateways up": `${gateways.filter((it) => it.uplink.state === "up").length} of ${gateways.length}`,
    "Uplink saved": size(uplink.saved_bytes ?? 0),
  });
  drawMesh(routers);
  fill("routers", [...routers].sort((a, b) => Math.min(2, stateOf(a)) - Math.min(2, stateOf(b))).map(routerRow));
}, MESH_PERIOD_MS);
