// The forms: explain and purge.

import { call } from "./api.js";
import { byId, bytes, field, make, seconds } from "./show.js";

/** @import {Copy, Explanation} from "./api.js" */

/** Shows what `act` returns, or its error, below a form. @param {string} form @param {() => Promise<Node[]>} act */
function onSubmit(form, act) {
  byId(form).addEventListener("submit", async (event) => {
    event.preventDefault();
    const shown = await act().catch((error) => [make("p", "bad", error.message)]);
    byId(`${form}-result`).replaceChildren(...shown);
  });
}

/** @param {Copy} copy @returns {string} */
function describe({ status, bytes: size, whole, age_seconds, ttl_seconds, pinned, varies_on, tags }) {
  const selectors = varies_on.filter((name) => name !== "cloudlet-grant");
  const lifetime = ttl_seconds > 0 ? `TTL ${seconds(ttl_seconds)}` : `expired ${seconds(-ttl_seconds)} ago`;
  return [
    `status ${status}`,
    whole ? bytes(size) : `part of ${bytes(size)}`,
    `age ${seconds(age_seconds)}`,
    selectors.length < varies_on.length ? "access is checked for each request" : lifetime,
    pinned && "pinned",
    selectors.length && `varies on ${selectors.join(" ")}`,
    tags.length && `tags ${tags.join(" ")}`,
  ].filter(Boolean).join(", ");
}

/** @param {string} url */
export function explain(url) {
  field("explain-url").value = url;
  field("explain-url").form?.requestSubmit();
}

export function setUpForms() {
  onSubmit("explain", async () => {
    /** @type {Explanation} */
    const found = await call(`explain?url=${encodeURIComponent(field("explain-url").value.trim())}`);
    const lines = found.findings.flatMap(({ node, copies, last_fetch }) =>
      (copies.length ? copies.map(describe) : [`no copy; its last fetch was ${last_fetch}`]).map((text) => [node, text]),
    );
    return [
      make("p", "", make("b", "", found.summary)),
      make("p", "quiet", `${found.url} has its home on ${found.home}. Consistency is ${found.consistency}.`),
      ...lines.map(([node, text]) => make("p", "", `${node}: `, make("span", "quiet", text))),
      ...found.unreachable.map((node) => make("p", "bad", `${node} did not answer.`)),
    ];
  });

  onSubmit("purge", async () => {
    /** @type {{confirmed: string[], unreachable: string[]}} */
    const { confirmed, unreachable } = await call("purge", {
      [field("purge-by").value]: field("purge-text").value.trim(),
      soft: field("purge-soft").checked,
    });
    return [
      make("p", "good", `Purged on ${confirmed.join(", ") || "no node"}.`),
      ...unreachable.map((node) => make("p", "bad", `${node} cannot be reached, and will follow when contact returns.`)),
    ];
  });
}
