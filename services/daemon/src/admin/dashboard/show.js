// Makes elements and formats figures. Text always goes in as text, and never as markup.

/** @typedef {Node | string} Content */

/** @param {string} id @returns {HTMLElement} */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id @returns {HTMLInputElement} */
export function field(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/** @param {string} tag @param {string} className @param {...Content} children @returns {HTMLElement} */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Fills a table's body. Each cell is aligned as its column's heading is.
 * @param {string} id @param {Content[][]} rows @param {string} ifNone
 */
export function fill(id, rows, ifNone) {
  const headings = byId(id).parentElement?.querySelectorAll("th") ?? [];
  const row = (/** @type {Content[]} */ cells) =>
    make("tr", "", ...cells.map((cell, column) => make("td", headings[column]?.className ?? "number", cell)));
  const none = make("td", "quiet", ifNone);
  none.setAttribute("colspan", String(headings.length));
  byId(id).replaceChildren(...(rows.length ? rows.map(row) : [make("tr", "", none)]));
}

/** @param {number} value @returns {string} */
export function count(value) {
  return value.toLocaleString("en", value < 100 ? { maximumSignificantDigits: 2 } : { maximumFractionDigits: 0 });
}

/** @param {number} value @returns {string} */
export function bytes(value) {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), 5);
  return `${(value / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/** @param {number} value @returns {string} */
export function millis(value) {
  return value < 1000 ? `${count(value)} ms` : `${count(value / 1000)} s`;
}

/** @param {number} value @returns {string} */
export function seconds(value) {
  if (value < 120) return `${Math.round(value)} s`;
  if (value < 7200) return `${Math.round(value / 60)} min`;
  return value < 172800 ? `${Math.round(value / 3600)} h` : `${Math.round(value / 86400)} d`;
}

/** @param {number} part @param {number} whole @returns {string} */
export function share(part, whole) {
  return whole ? `${((100 * part) / whole).toFixed(1)}%` : "–";
}
