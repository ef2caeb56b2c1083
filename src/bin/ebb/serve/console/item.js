// One item, and its signals over time.

/** @import { KindSummary, View } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { largest, number, series } from "./charts.js";
import { element, fill, find, hint, properties, table } from "./dom.js";
import { at, refresh } from "./settings.js";

const TEXT_CHARACTERS = 600;
/** A longer series is drawn with several days to a bar. */
const BARS = 52;
const HOUR_MILLISECONDS = 3600 * 1000;

const input = find("item-id", HTMLInputElement);
const shown = find("item", HTMLElement);
const days = find("days", HTMLSelectElement);
let id = "";

days.addEventListener("change", refresh);
find("find-item", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = `item/${encodeURIComponent(input.value)}`;
});

/**
 * @param {string} name
 * @param {unknown} value
 */
function abridged(name, value) {
  if (name === "vector" && Array.isArray(value)) {
    return `${value.length} dimensions`;
  }
  const isLong = typeof value === "string" && value.length > TEXT_CHARACTERS;
  return isLong ? `${value.slice(0, TEXT_CHARACTERS)}…` : value;
}

/**
 * A chart of counts, the last of which is of the hour or the day of `end`.
 * @param {number[]} counts
 * @param {"hour" | "day"} unit
 * @param {string} end
 */
function figure(counts, unit, end) {
  const width = Math.ceil(counts.length / BARS);
  const sums = [];
  for (let last = counts.length; last > 0; last -= width) {
    const part = counts.slice(Math.max(0, last - width), last);
    sums.unshift(part.reduce((sum, count) => sum + count));
  }
  /** @param {number} steps */
  const before = (steps) => {
    const ago = steps * HOUR_MILLISECONDS * (unit === "day" ? 24 : 1);
    const time = new Date(Date.parse(end) - ago).toISOString();
    return unit === "day" ? time.slice(0, 10) : `${time.slice(11, 13)}:00 UTC`;
  };
  const step = width === 1 ? unit : `${width} ${unit}s`;
  const labels = [
    before(counts.length - 1),
    `up to ${number(largest(sums))} per ${step}`,
    before(0),
  ];
  const caption = element("figcaption", {}, ...labels.map((text) => element("span", {}, text)));
  return element("figure", {}, series(sums, `Per ${step}`), caption);
}

/**
 * @param {string} label
 * @param {Record<string, number>} values
 */
function numbers(label, values) {
  return table(["", ...Object.keys(values)], [[label, ...Object.values(values).map(number)]]);
}

/**
 * @param {string} kind
 * @param {KindSummary} summary
 * @param {string} end
 */
function kindCard(kind, summary, end) {
  return element(
    "div",
    { className: "card numbers" },
    element("h3", {}, kind),
    figure(summary.hourly, "hour", end),
    figure(summary.daily, "day", end),
    numbers("Count", summary.count),
    numbers("Decayed", summary.decayed),
  );
}

/** @type {View} */
export const item = {
  open(argument) {
    id = argument || id;
    input.value = id;
  },

  async load() {
    if (id === "") {
      return () => fill(shown, [hint("Give an item's id, or follow a title from any list.")]);
    }
    const answers = await orRefusal(
      Promise.all([
        call("items/get", { item: id }),
        call("items/signals", { item: id, at: at(), days: Number(days.value) }),
      ]),
    );
    if (answers instanceof Refusal) {
      return () => fill(shown, [hint(answers.message)]);
    }
    const [{ title, ...parts }, { signals, at: end }] = answers;
    const about = element(
      "div",
      { className: "card" },
      element("h2", { dir: "auto" }, title ?? parts.id),
      properties(Object.entries(parts).map(([name, value]) => [name, abridged(name, value)])),
    );
    const kinds = Object.entries(signals).map(([kind, summary]) => kindCard(kind, summary, end));
    const charts = element("div", { className: "columns" }, ...kinds);
    return () => fill(shown, [about, kinds.length > 0 ? charts : hint("It has had no signals.")]);
  },
};
