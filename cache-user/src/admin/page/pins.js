// @ts-check
// The pins, and who has a file. It follows draw.js and page.js.

/**
 * @typedef {[number, number][]} Ranges
 * @typedef {{url: string, bytes: number, held_bytes: number, segments: number, held: Ranges}} PinnedFile
 * @typedef {{url: string, index: boolean, site: boolean, state: string, error: string | null, copies: number | null,
 *   bytes: number, held_bytes: number, file_count: number, files: PinnedFile[]}} Pin
 * @typedef {{pins: Pin[], shares: PinnedFile[], bytes: number, limit: number, waiting_for_hours: string | null}} Listing
 * @typedef {{address: string | null, hops: number, bytes: number, held: Ranges, pinned: boolean, pinned_bytes: number, other_version: boolean}} Holder
 * @typedef {{bytes: number | null, segments: number, found: Ranges, found_bytes: number, within_reach: boolean,
 *   pinned: boolean, routers: Holder[]}} Locations
 */

const MOST_ROWS = 20;
const [PINNED, CACHED, OTHER] = [COLOURS[0], COLOURS[2], COLOURS[6]];

/** @type {(name: Node | string, detail: string, segments: number, held: Ranges, colour: string) => HTMLElement} */
const barRow = (name, detail, segments, held, colour) => {
  const bar = svg("svg", { viewBox: `0 0 ${Math.max(1, segments)} 1`, preserveAspectRatio: "none", role: "img", "aria-label": detail });
  bar.append(...held.map(([x, end]) => svg("rect", { x, width: end - x, height: 1, fill: colour })));
  return html("li", html("div", html("span", name), html("small", detail)), bar);
};

/** A link that asks where the file is. @type {(url: string, text: string) => HTMLElement} */
const whereLink = (url, text) => {
  const link = html("a", text);
  link.setAttribute("href", `#${encodeURIComponent(url)}`);
  return link;
};

/** @type {(it: {held_bytes: number, bytes: number}) => string} */
const progress = (it) => (it.held_bytes < it.bytes ? `${size(it.held_bytes)} of ${size(it.bytes)}` : size(it.bytes));

/** @type {(pin: Pin) => HTMLElement[]} */
const pinRows = (pin) => {
  const copies = pin.copies === null ? "" : `, ${["a part is lost", "a part is kept once", "kept twice"][pin.copies]}`;
  const [hasMany, isAtRisk] = [pin.index || pin.site, pin.state === "held" && (pin.copies ?? 2) < 2];
  const [only] = hasMany ? [] : pin.files;
  const [segments, held] = only ? [only.segments, only.held] : [pin.bytes, /** @type {Ranges} */ ([[0, pin.held_bytes]])];
  const row = barRow(whereLink(pin.url, pin.url), isAtRisk ? `at risk, ${size(pin.bytes)}` : `${pin.state}, ${progress(pin)}`, segments, held, isAtRisk ? COLOURS[5] : PINNED);
  if (copies) row.append(html("small", `spread${copies}`));
  if (pin.error) row.append(html("p", pin.error));
  const files = (hasMany ? pin.files.slice(1) : []).map((file) =>
    barRow(whereLink(file.url, file.url.replace(/.*\//, "")), progress(file), file.segments, file.held, PINNED));
  if (pin.file_count > pin.files.length) files.push(html("li", `and ${pin.file_count - pin.files.length} more files`));
  files.forEach((file) => file.classList.add("file"));
  return [row, ...files];
};

/** @type {(listing: Listing) => void} */
const showPins = ({ pins, shares, bytes, limit, waiting_for_hours: hours }) => {
  const about = pins.length + shares.length ? `${size(bytes)} of ${size(limit)} set aside` : "Nothing is pinned. Use: cache-user pin URL";
  fill("pins-about", [about, hours ? `. Fetching waits for ${hours}.` : ""]);
  const troubledFirst = [...pins].sort((a, b) => Number(a.state === "held") - Number(b.state === "held"));
  const unseen = Math.max(0, pins.length - MOST_ROWS) + Math.max(0, shares.length - MOST_ROWS);
  fill("pins", [
    ...troubledFirst.slice(0, MOST_ROWS).flatMap(pinRows),
    ...shares.slice(0, MOST_ROWS).map((it) => barRow(whereLink(it.url, it.url), `share, ${progress(it)}`, it.segments, it.held, PINNED)),
    ...(unseen ? [html("li", `and ${unseen} more`)] : []),
  ]);
};

/** @type {(text: string, good: boolean, rows: HTMLElement[]) => void} */
const showVerdict = (text, good, rows) => {
  fill("verdict", [text]);
  document.getElementById("verdict")?.classList.toggle("bad", !good);
  fill("holders", rows);
};

/** @type {(found: Locations) => void} */
const showLocations = (found) => {
  if (!found.routers.length) return showVerdict("No router has any of it.", false, []);
  const rows = found.routers.map((it) => {
    const name = it.hops ? `${it.address}, ${it.hops} hop${it.hops > 1 ? "s" : ""}` : "this router";
    const [kind, colour] = it.other_version ? ["another version", OTHER] : it.pinned ? ["pinned", PINNED] : ["cached", CACHED];
    const part = kind === "pinned" && it.pinned_bytes < it.bytes ? `${size(it.pinned_bytes)} ` : "";
    return barRow(name, `${size(it.bytes)}, ${part}${kind}`, found.segments, it.held, colour);
  });
  const total = progress({ held_bytes: found.found_bytes, bytes: found.bytes ?? 0 });
  const whole = barRow(html("b", "the mesh"), total, found.segments, found.found, found.pinned ? PINNED : CACHED);
  const verdict = found.within_reach
    ? `All of it is within reach without the uplink${found.pinned ? ", and pinned" : " for now, but not pinned"}.`
    : "It is not all within reach without the uplink.";
  showVerdict(verdict, found.within_reach, [whole, ...rows]);
};

const urlField = /** @type {HTMLInputElement} */ (document.getElementById("url"));

/** Asks for the URL after the page's `#`. @type {() => Promise<void>} */
const locate = async () => {
  if (location.hash.length < 2) return;
  try {
    urlField.value = decodeURIComponent(location.hash.slice(1));
    showVerdict("Asking…", true, []);
    urlField.scrollIntoView({ block: "nearest" });
    const answer = await fetch("where", { method: "POST", headers: { "x-cache-user": "1" }, body: urlField.value });
    if (answer.ok) showLocations(await answer.json());
    else showVerdict(await answer.text(), false, []);
  } catch {
    showVerdict("The daemon does not answer.", false, []);
  }
};

/** @type {() => Promise<void>} */
const pollPins = async () => {
  // page.js tells of a daemon that does not answer.
  await read("pins.json?limit=6").then(showPins, () => {});
  setTimeout(pollPins, PERIOD_MS);
};

document.getElementById("ask")?.addEventListener("submit", (event) => {
  event.preventDefault();
  history.replaceState(null, "", `#${encodeURIComponent(urlField.value)}`);
  locate();
});
addEventListener("hashchange", locate);
locate();
pollPins();
