// Polls the site, and shows it.

import { call, NeedsToken, requests, setToken, STEP } from "./api.js";
import { drawShares, drawTimes } from "./chart.js";
import { explain, setUpForms } from "./forms.js";
import { showLedger } from "./ledger.js";
import { showLink } from "./link.js";
import { byId, bytes, count, field, fill, make, millis, seconds, share } from "./show.js";

/** @import {HotObject, Member, Site, State, Traffic} from "./api.js" */
/** @import {Content} from "./show.js" */

const main = /** @type {HTMLElement} */ (document.querySelector("main"));

/** @param {Traffic} traffic @returns {number} */
const hits = (traffic) => traffic.local + traffic.peer + traffic.stale;

/** @param {string} text @param {boolean} isGood */
function showHealth(text, isGood) {
  byId("health").textContent = text;
  byId("health").className = `pill ${isGood ? "good" : "bad"}`;
}

/** @param {Site} site */
function showFigures({ last_minute: minute, total, history }) {
  const [all, saved] = [requests(minute), Math.max(0, total.sent_bytes - total.origin_bytes)];
  const figures = {
    median: all
      ? [millis(minute.p50_ms), `mean ${millis(minute.total_micros / all / 1000)}, p99 ${millis(minute.p99_ms)}`]
      : ["–", "no requests in the last minute"],
    hits: [share(hits(minute), all), all ? `${share(minute.local, all)} local, ${share(minute.peer, all)} from peers` : ""],
    saved: [bytes(saved), saved ? `${share(saved, total.sent_bytes)} of ${bytes(total.sent_bytes)} sent to clients` : ""],
    rate: [count(all / Math.min(60, history.length * STEP || STEP)), `${count(minute.error)} errors in the last minute`],
  };
  for (const [id, [figure, note]] of Object.entries(figures)) {
    byId(id).textContent = figure;
    byId(`${id}-note`).textContent = note;
  }
}

/** @param {Member} member @returns {Content[]} */
function memberRow({ name, state, address, capacity_bytes: capacity, report }) {
  const node = make("span", `dot ${state === "alive" ? "local" : "error"}`, name);
  if (!report) return [node, address, state === "alive" ? "sent no figures" : "does not answer", ...Array(7).fill("")];

  const [unique, duplicate, minute] = [report.unique_bytes ?? 0, report.duplicate_bytes ?? 0, report.last_minute];
  const parts = { local: unique, peer: duplicate, other: Math.max(0, report.used_bytes - unique - duplicate) };
  const bar = make("div", "bar");
  bar.title = `${bytes(unique)} unique, ${bytes(duplicate)} duplicate, ${bytes(parts.other)} other`;
  for (const [hue, size] of Object.entries(parts)) {
    bar.appendChild(make("span", hue)).style.width = `${(100 * size) / capacity}%`;
  }
  return [
    node,
    address || "runs alone",
    report.version,
    seconds(report.uptime_seconds),
    count(requests(minute) / Math.min(60, report.uptime_seconds || 1)),
    share(hits(minute), requests(minute)),
    requests(minute) ? millis(minute.p50_ms) : "–",
    count(report.objects),
    bar,
    `${bytes(report.used_bytes)} of ${bytes(capacity)}`,
  ];
}

/** @param {{name: string}} member @returns {Content[]} */
const missingRow = ({ name }) => [make("span", "dot error", name), "", "missing", ...Array(7).fill("")];

/** @param {Site} site @returns {string[]} */
function absences({ missing, leaving, short_of_copies: short }) {
  const named = short.slice(0, 10).map((state) => state.name).join(", ") + (short.length > 10 ? ", …" : "");
  return [
    ...missing.map(({ name, silent_seconds: time }) =>
      `${name}: missing${time === null ? "" : ` for ${seconds(time)}`}. If it is gone for good, run: cloudlet forget ${name}`),
    ...leaving.map((name) => `${name}: drained or stopping, so no node counts on its copies`),
    ...(short.length ? [`Pushed states with too few copies (${count(short.length)}): ${named}`] : []),
  ];
}

/** @param {HotObject} object @returns {Content[]} */
function hotRow({ url, bytes: size, recent_requests }) {
  const link = make("button", "link", url);
  link.title = `Explain ${url}`;
  link.addEventListener("click", () => explain(url));
  return [link, bytes(size), count(recent_requests)];
}

/** @param {State} state @returns {Content[]} */
function stateRow({ name, parent, files, from_cloud, holders }) {
  const size = files.reduce((sum, file) => sum + file.size, 0);
  return [name, parent, bytes(size), from_cloud ? "the cloud" : holders.join(", ") || make("span", "bad", "no node in reach")];
}

/** @param {Site} site */
function showSite(site) {
  const alive = site.members.filter((member) => member.state === "alive").length;
  const all = site.members.length + site.missing.length;
  showHealth(`${alive} of ${all} nodes alive`, alive === all && !site.short_of_copies.length);
  byId("seen-from").textContent = `seen from node ${site.name}`;
  const problems = site.members.flatMap(({ name, report }) =>
    [report?.config_problem, report?.disk_problem].filter(Boolean).map((problem) => `${name}: ${problem}`));
  byId("problems").replaceChildren(...[...absences(site), ...problems].map((problem) => make("li", "", problem)));
  showFigures(site);
  drawTimes(site.history);
  drawShares(site.history);
  fill("members", [...site.members.map(memberRow), ...site.missing.map(missingRow)], "");
  // Rows that are replaced would take the keyboard's place away.
  if (!byId("hot").querySelector(":focus-visible")) fill("hot", site.hot.map(hotRow), "Nothing stored has been asked for lately.");
}

async function showStates() {
  try {
    /** @type {{states: State[]}} */
    const { states } = await call("states");
    fill("states", states.map(stateRow), "The site has none.");
  } catch (error) {
    fill("states", [], /** @type {Error} */ (error).message);
  }
}

async function refresh() {
  try {
    /** @type {Site} */
    const site = await call("site");
    [main.hidden, main.className, byId("sign-in").hidden] = [false, "", true];
    showSite(site);
  } catch (error) {
    const needsToken = error instanceof NeedsToken;
    [main.hidden, main.className, byId("sign-in").hidden] = [main.hidden || needsToken, "outdated", !needsToken];
    byId("sign-in-result").textContent = needsToken ? error.message : "";
    showHealth(needsToken ? "Signed out" : `No figures: ${/** @type {Error} */ (error).message}`, false);
  }
}

/** @param {() => Promise<void>} show @param {number} pause in seconds */
async function keepShowing(show, pause) {
  for (;;) {
    if (!document.hidden) await show();
    await new Promise((wake) => setTimeout(wake, pause * 1000));
  }
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(field("token").value);
  refresh();
  showLink();
  showStates();
  showLedger();
});
byId("ledger").addEventListener("change", showLedger);
setUpForms();
keepShowing(refresh, STEP);
keepShowing(showLink, STEP);
keepShowing(showStates, 10);
keepShowing(showLedger, 10);
