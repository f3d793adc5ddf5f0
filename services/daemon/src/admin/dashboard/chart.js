// The two charts. Time runs to the right, and a step without requests leaves a gap.

import { requests, SOURCES, STEP } from "./api.js";
import { byId, millis } from "./show.js";

/** @import {Traffic} from "./api.js" */
/** @typedef {{x: number, traffic: Traffic}} Point */

const MARGIN = { left: 56, right: 2, top: 8, bottom: 20 };

/** @param {string} tag @param {Record<string, string | number>} attributes @param {string} [text] @returns {SVGElement} */
function shape(tag, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.textContent = text;
  return element;
}

/**
 * Clears a chart and draws its axes. Returns its runs of busy steps, and the place of a height from 0 to 1.
 * @param {HTMLElement} chart @param {Traffic[]} history @param {string[]} labels from the bottom up
 * @returns {{runs: Point[][], y: (height: number) => number}}
 */
function axes(chart, history, labels) {
  const { width, height } = chart.getBoundingClientRect();
  const span = [60, 120, 300].find((span) => history.length * STEP <= span * 1.25) ?? 600;
  const x = (/** @type {number} */ ago) => MARGIN.left + (width - MARGIN.left - MARGIN.right) * (1 - ago / span);
  const y = (/** @type {number} */ up) => MARGIN.top + (height - MARGIN.top - MARGIN.bottom) * (1 - up);

  chart.replaceChildren(
    ...labels.flatMap((label, index) => {
      const at = y(index / (labels.length - 1));
      const text = shape("text", { x: MARGIN.left - 8, y: at + 4, "text-anchor": "end" }, label);
      return [shape("line", { x1: x(span), x2: x(0), y1: at, y2: at }), text];
    }),
    shape("text", { x: x(span), y: height - 3 }, `${span / 60} min ago`),
    shape("text", { x: x(0), y: height - 3, "text-anchor": "end" }, "now"),
  );

  /** @type {Point[][]} */
  const runs = [[]];
  history.slice(-span / STEP - 1).forEach((traffic, index, shown) => {
    if (requests(traffic)) runs[runs.length - 1].push({ x: x((shown.length - 1 - index) * STEP), traffic });
    else runs.push([]);
  });
  // A step by itself still needs some width.
  const widen = (/** @type {Point[]} */ run) => (run.length > 1 ? run : [{ ...run[0], x: run[0].x - 2 }, run[0]]);
  return { runs: runs.filter((run) => run.length).map(widen), y };
}

/** On a logarithmic scale, since a hit and a miss differ a thousandfold. @param {Traffic[]} history */
export function drawTimes(history) {
  /** @type {Record<string, (traffic: Traffic) => number>} */
  const curves = { local: (t) => t.p50_ms, peer: (t) => t.total_micros / requests(t) / 1000, origin: (t) => t.p99_ms };
  const times = history.filter(requests).flatMap((traffic) => Object.values(curves).map((time) => time(traffic)));
  const powers = times.map((time) => Math.log10(Math.max(time, 0.001)));
  const [low, high] = [Math.floor(Math.min(-1, ...powers)), Math.ceil(Math.max(2, ...powers))];
  const labels = Array.from({ length: high - low + 1 }, (_, index) => millis(10 ** (low + index)));

  const { runs, y } = axes(byId("times"), history, labels);
  for (const [hue, time] of Object.entries(curves)) {
    const place = (/** @type {Point} */ { x, traffic }) =>
      `${x},${y(Math.max(0, (Math.log10(time(traffic)) - low) / (high - low)))}`;
    byId("times").append(...runs.map((run) => shape("polyline", { class: `curve ${hue}`, points: run.map(place).join(" ") })));
  }
}

/** @param {Traffic[]} history */
export function drawShares(history) {
  const { runs, y } = axes(byId("shares"), history, ["0%", "25%", "50%", "75%", "100%"]);
  const edge = (/** @type {Point[]} */ run, /** @type {number} */ layers) =>
    run.map(({ x, traffic }) => {
      const below = SOURCES.slice(0, layers).reduce((sum, source) => sum + traffic[source], 0);
      return `${x},${y(below / requests(traffic))}`;
    });
  for (const run of runs) {
    const area = (/** @type {string} */ source, /** @type {number} */ layer) =>
      shape("polygon", { class: `area ${source}`, points: [...edge(run, layer + 1), ...edge(run, layer).reverse()].join(" ") });
    byId("shares").append(...SOURCES.map(area));
  }
}
