// @ts-check
// What both pages draw with. Everything from a daemon goes in as text, never as markup.
"use strict";

const COLOURS = ["#009e73", "#0072b2", "#56b4e9", "#cc79a7", "#b5a800", "#e69f00", "#8a94a3"];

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
  if (bytes < 0) return `−${size(-bytes)}`;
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

/** @type {(figures: Record<string, string>) => void} */
const showFigures = (figures) =>
  fill("figures", Object.entries(figures).map(([name, value]) => html("div", html("dt", name), html("dd", value))));

/** @type {(path: string) => Promise<any>} */
const read = (path) => fetch(path).then((answer) => answer.json());

/** Runs `update` again and again, and says when it fails. @type {(update: () => Promise<void>, periodMs: number) => Promise<void>} */
const poll = async (update, periodMs) => {
  const trouble = /** @type {HTMLElement} */ (document.getElementById("trouble"));
  if (!document.hidden) trouble.hidden = await update().then(() => true, () => false);
  setTimeout(() => poll(update, periodMs), periodMs);
};
