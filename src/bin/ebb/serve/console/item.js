// One item, and its signals over time.

/** @import { KindSummary, View } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { largest, number, series } from "./charts.js";
import { element, fill, find, hint, properties, table } from "./dom.js";
import { at } from "./settings.js";

const TEXT_CHARACTERS = 600;

const input = find("item-id", HTMLInputElement);
const shown = find("item", HTMLElement);
let id = "";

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
 * @param {number[]} counts
 * @param {string} caption
 */
function figure(counts, caption) {
  const full = `${caption}, at most ${number(largest(counts))}`;
  return element("figure", {}, series(counts, caption), element("figcaption", {}, full));
}

/**
 * @param {string} label
 * @param {Record<string, number>} values
 */
function numbers(label, values) {
  return table(["", ...Object.keys(values)], [[label, ...Object.values(values).map(number)]]);
}

/** @param {[string, KindSummary]} entry */
function kindCard([kind, summary]) {
  return element(
    "div",
    { className: "card numbers" },
    element("h3", {}, kind),
    figure(summary.hourly, "Each of the last 24 hours"),
    figure(summary.daily, "Each of the last 30 days"),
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
      Promise.all([call("items/get", { item: id }), call("items/signals", { item: id, at: at() })]),
    );
    if (answers instanceof Refusal) {
      return () => fill(shown, [hint(answers.message)]);
    }
    const [{ title, ...parts }, { signals }] = answers;
    const about = element(
      "div",
      { className: "card" },
      element("h2", { dir: "auto" }, title ?? parts.id),
      properties(Object.entries(parts).map(([name, value]) => [name, abridged(name, value)])),
    );
    const kinds = Object.entries(signals).map(kindCard);
    const charts = element("div", { className: "columns" }, ...kinds);
    return () => fill(shown, [about, kinds.length > 0 ? charts : hint("It has had no signals.")]);
  },
};
