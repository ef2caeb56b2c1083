// Rates, latency, memory, load and learned weights.

/** @import { Stats, View } from "./types.d.ts" */
import { call } from "./api.js";
import { bars, brief, duration, largest, number, series, size } from "./charts.js";
import { element, fill, find, hint, table } from "./dom.js";
import { refresh } from "./settings.js";

/** How many of the latest rates are drawn. */
const POINTS = 60;
/** A rate over less time than this would be mostly noise. */
const SHORTEST_SECONDS = 0.5;

const weightSet = find("weight-set", HTMLSelectElement);
/**
 * The latest statistics, oldest first.
 * @type {Stats[]}
 */
let samples = [];

weightSet.addEventListener("change", refresh);

/** @param {Stats} stats */
function remember(stats) {
  const elapsed = stats.server.uptime_seconds - (samples.at(-1)?.server.uptime_seconds ?? 0);
  if (elapsed < 0 || samples.length === 0) {
    // The server has restarted, and its counts with it.
    samples = [stats];
  } else if (elapsed >= SHORTEST_SECONDS) {
    samples = [...samples.slice(-POINTS), stats];
  }
}

/**
 * @param {string} label
 * @param {string} value
 * @param {Node[]} more
 */
function tile(label, value, ...more) {
  return element("div", { className: "card" }, hint(label), element("strong", {}, value), ...more);
}

/**
 * @param {string} label
 * @param {(stats: Stats) => number} count
 */
function rateTile(label, count) {
  const rates = samples.slice(1).map((later, at) => {
    const seconds = later.server.uptime_seconds - samples[at].server.uptime_seconds;
    return Math.max(0, count(later) - count(samples[at])) / seconds;
  });
  const latest = rates.at(-1);
  const padded = [...Array(POINTS - rates.length).fill(0), ...rates];
  return tile(label, latest === undefined ? "…" : brief(latest), series(padded, label));
}

/** @param {Stats} stats */
function tiles(stats) {
  const failure = stats.failure ?? stats.replica?.failure;
  const made = [
    rateTile("Signals a second", (it) => it.signals),
    rateTile("Queries a second", (it) => it.server.queries.count),
    rateTile("Refusals a second", (it) => it.server.overloaded),
    failure
      ? tile("Load", "stopped", hint(failure))
      : tile("Load", stats.load, hint(`${number(stats.server.connections)} connected`)),
    tile("Items", brief(stats.items), hint(`${number(stats.indexing_lag)} yet to index`)),
    tile("Users", brief(stats.users)),
    tile("Signals", brief(stats.signals), hint(`${number(stats.learning_lag)} yet to learn from`)),
  ];
  if (stats.replica) {
    const link = hint(stats.replica.connected ? "connected" : "not connected");
    made.push(tile("Messages behind", number(stats.replica.lag), link));
  }
  return made;
}

/**
 * The bound that a `share` of the requests were within.
 * @param {number[]} buckets
 * @param {number[]} bounds
 * @param {number} share
 */
function percentile(buckets, bounds, share) {
  let left = share * buckets.reduce((sum, count) => sum + count, 0);
  if (left === 0) {
    return "none";
  }
  for (const [at, bound] of bounds.entries()) {
    left -= buckets[at];
    if (left <= 0) {
      return `< ${duration(bound)}`;
    }
  }
  return `> ${duration(largest(bounds))}`;
}

/** @param {Stats} stats */
function latency({ server }) {
  const rows = [];
  for (const sort of /** @type {const} */ (["queries", "writes"])) {
    const all = server[sort].buckets;
    const lately = all.map((count, at) => count - samples[0].server[sort].buckets[at]);
    /** @param {number[]} buckets */
    const cells = (buckets) =>
      [0.5, 0.99].map((share) => percentile(buckets, server.latency_bounds_seconds, share));
    rows.push([`${sort}, lately`, ...cells(lately)], [`${sort}, in all`, ...cells(all)]);
  }
  return table(["", "Median", "99%"], rows);
}

/** @param {Stats} stats */
function weights(stats) {
  const prefix = weightSet.value;
  const prefixes = [...weightSet.options].map((option) => option.value);
  /** @type {[string, number][]} */
  const entries = [];
  for (const [name, weight] of Object.entries(stats.weights)) {
    if (prefixes.findLast((it) => name.startsWith(it)) === prefix) {
      entries.push([name.slice(prefix.length), weight]);
    }
  }
  const full = largest(entries.map(([, weight]) => weight));
  return [bars(entries, full), hint(`Examples so far: ${number(stats.examples)}`)];
}

/** @type {View} */
export const stats = {
  async load() {
    const latest = await call("stats");
    return () => {
      remember(latest);
      fill(find("tiles", HTMLElement), tiles(latest));
      fill(find("latency", HTMLElement), [latency(latest)]);
      const parts = Object.entries(latest.memory);
      fill(find("memory", HTMLElement), [
        bars(parts, largest(Object.values(latest.memory)), size),
        hint(`${size(latest.memory_bytes)} of a budget of ${size(latest.memory_budget_bytes)}`),
      ]);
      fill(find("weights", HTMLElement), weights(latest));
    };
  },
};
