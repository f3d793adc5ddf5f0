// The ledger, which is shown once the site has entered something in it.

import { call } from "./api.js";
import { byId, field, fill, share } from "./show.js";

/** @typedef {Record<"paid" | "alone" | "earned" | "downloads" | "given" | "taken", number>} Figures */
/** @typedef {{accounts: {node: string, route: string, figures: Figures}[], total: Figures, unreachable: string[]}} Ledger */

/** @param {string} node @param {string} route @param {Figures} figures @returns {string[]} */
function row(node, route, { paid, alone, earned, downloads, given, taken }) {
  const whole = (/** @type {number} */ amount) => amount.toLocaleString("en");
  return [node, route, whole(paid), whole(alone), share(alone - paid, alone), ...[earned, downloads, given, taken].map(whole)];
}

export async function showLedger() {
  try {
    const period = new URLSearchParams({ from: field("ledger-from").value, to: field("ledger-to").value });
    /** @type {Ledger} */
    const { accounts, total, unreachable } = await call(`ledger?${period}`);
    const rows = accounts.map(({ node, route, figures }) => row(node, route, figures));
    const all = unreachable.length ? `all but ${unreachable.join(", ")}` : "all";
    fill("accounts", rows.length ? [...rows, row(all, "", total)] : [], "Nothing was entered in this period.");
    if (rows.length) byId("ledger").hidden = false;
  } catch (error) {
    fill("accounts", [], /** @type {Error} */ (error).message);
  }
}
