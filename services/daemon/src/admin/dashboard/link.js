// Shows the slow link: how it is doing, and what is crossing it.

import { call } from "./api.js";
import { byId, bytes, count, fill, millis } from "./show.js";

/**
 * @typedef {{url: string, received_bytes: number, total_bytes: number | null, background: boolean}} Download
 * @typedef {{bits_per_second: number, limit_bits_per_second: number | null, round_trip_ms: number,
 *   queueing_delay_ms: number, contended: boolean, requests: number, awaited_downloads: number,
 *   background_downloads: number, downloads: Download[], waits_for_hours: string}} Link
 */

/** @import {Content} from "./show.js" */

/** @param {number} bits @returns {string} */
const rate = (bits) => (bits < 1e6 ? `${count(bits / 1e3)} kbit/s` : `${count(bits / 1e6)} Mbit/s`);

/** @param {Download} download @returns {Content[]} */
function downloadRow({ url, background, received_bytes: received, total_bytes: total }) {
  return [url, background ? "background" : "a client", total === null ? bytes(received) : `${bytes(received)} of ${bytes(total)}`];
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
  } catch (error) {
    fill("downloads", [], /** @type {Error} */ (error).message);
  }
}
