// Shows the slow link: how it is doing, what is crossing it, and what it has been spared.

import { call } from "./api.js";
import { byId, bytes, count, fill, make, millis, share } from "./show.js";

/**
 * @typedef {{url: string, received_bytes: number, total_bytes: number | null, background: boolean}} Download
 * @typedef {{sent_bytes: number, hit_bytes: number, checked_access_bytes: number, difference_bytes: number}} Savings
 * @typedef {{prefix: string, reason: string, setting: string, requests: number, bytes: number}} Unshared
 * @typedef {{bits_per_second: number, limit_bits_per_second: number | null, round_trip_ms: number,
 *   queueing_delay_ms: number, contended: boolean, requests: number, awaited_downloads: number,
 *   background_downloads: number, downloads: Download[], waits_for_hours: string, savings: Savings,
 *   unshared: Unshared[]}} Link
 */

/** @import {Content} from "./show.js" */

/** @param {number} bits @returns {string} */
const rate = (bits) => (bits < 1e6 ? `${count(bits / 1e3)} kbit/s` : `${count(bits / 1e6)} Mbit/s`);

/** @param {Download} download @returns {Content[]} */
function downloadRow({ url, background, received_bytes: received, total_bytes: total }) {
  return [url, background ? "background" : "a client", total === null ? bytes(received) : `${bytes(received)} of ${bytes(total)}`];
}

/** @param {Savings} savings @returns {Content[][]} */
function savingsRows({ sent_bytes: sent, hit_bytes, checked_access_bytes, difference_bytes }) {
  const causes = { Hits: hit_bytes, "Checked access": checked_access_bytes, Differences: difference_bytes };
  return Object.entries(causes).map(([cause, saved]) => [cause, bytes(saved), share(saved, sent)]);
}

/** @param {Unshared} row @returns {Content[]} */
function unsharedRow({ prefix, reason, setting, requests, bytes: cost }) {
  return [prefix, bytes(cost), count(requests), reason, setting ? make("code", "", setting) : "only the origin"];
}

/** @param {Link} link */
function showFigures(link) {
  const limit = link.limit_bits_per_second;
  const downloads = link.awaited_downloads + link.background_downloads;
  const figures = {
    "link-rate": [rate(link.bits_per_second), limit === null ? "from origins" : `of at most ${rate(limit)}`],
    "round-trip": link.round_trip_ms ? [millis(link.round_trip_ms), "over an empty queue"] : ["–", "no origin reached yet"],
    queueing: downloads
      ? [millis(link.queueing_delay_ms), link.contended ? "other traffic fills the queue" : "on top of the round trip"]
      : ["–", "measured during downloads"],
    crossing: [count(link.requests), `requests; ${count(link.awaited_downloads)} awaited downloads, ${count(link.background_downloads)} in the background`],
  };
  for (const [id, [figure, note]] of Object.entries(figures)) {
    byId(id).textContent = figure;
    byId(`${id}-note`).textContent = note;
  }
}

export async function showLink() {
  try {
    /** @type {Link} */
    const link = await call("link");
    showFigures(link);
    const waiting = link.waits_for_hours ? ` Background work waits for ${link.waits_for_hours}.` : "";
    fill("downloads", link.downloads.map(downloadRow), `No download is under way.${waiting}`);
    fill("savings", savingsRows(link.savings), "");
    fill("unshared", link.unshared.map(unsharedRow), "Every download could be shared.");
  } catch (error) {
    for (const table of ["downloads", "savings", "unshared"]) fill(table, [], /** @type {Error} */ (error).message);
  }
}
