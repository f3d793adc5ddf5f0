// Calls the admin API. The types are those of status.proto and state.proto.

/**
 * @typedef {"local" | "peer" | "stale" | "origin" | "error"} Source
 * @typedef {Record<Source | "sent_bytes" | "origin_bytes" | "total_micros" | "p50_ms" | "p99_ms", number>} Traffic
 * @typedef {{version: string, uptime_seconds: number, objects: number, used_bytes: number,
 *   unique_bytes: number | null, duplicate_bytes: number | null, config_problem: string,
 *   disk_problem: string, last_minute: Traffic}} Report
 * @typedef {{name: string, state: string, address: string, capacity_bytes: number, report: Report | null}} Member
 * @typedef {{url: string, recent_requests: number, bytes: number}} HotObject
 * @typedef {{name: string, members: Member[], total: Traffic, last_minute: Traffic, history: Traffic[],
 *   hot: HotObject[], missing: {name: string, silent_seconds: number | null}[], leaving: string[],
 *   short_of_copies: {name: string}[]}} Site
 * @typedef {{name: string, parent: string, files: {size: number}[], from_cloud: boolean, holders: string[]}} State
 * @typedef {{status: number, bytes: number, whole: boolean, age_seconds: number, ttl_seconds: number,
 *   pinned: boolean, varies_on: string[], tags: string[]}} Copy
 * @typedef {{url: string, consistency: string, home: string, summary: string, unreachable: string[],
 *   findings: {node: string, copies: Copy[], last_fetch: string}[]}} Explanation
 */

/** The seconds that one entry of a site's history covers. */
export const STEP = 2;

/** @type {Source[]} */
export const SOURCES = ["local", "peer", "stale", "origin", "error"];

export class NeedsToken extends Error {}

/** It lasts as long as the tab, and unlike a cookie is never sent unasked. @param {string} token */
export function setToken(token) {
  sessionStorage.setItem("token", token.trim());
}

/** @param {Traffic} traffic @returns {number} */
export function requests(traffic) {
  return SOURCES.reduce((sum, source) => sum + traffic[source], 0);
}

/** @template T @param {string} path @param {object} [body] @returns {Promise<T>} */
export async function call(path, body) {
  // A header takes bytes, each as one character.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem("token") ?? ""));
  const reply = await fetch(`api/v1/${path}`, {
    method: body ? "POST" : "GET",
    headers: token ? { authorization: `Bearer ${token}` } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(15000),
  });
  if (reply.status === 401) throw new NeedsToken(token ? "That is not the admin token." : "");
  const answer = await reply.json().catch(() => ({ error: `the node answered ${reply.status}` }));
  if (answer.error) throw new Error(answer.error);
  return answer;
}
