// The checkboxes beside a search, and the filter that they make.

/** @import { Page, Ranges, Schema } from "./types.d.ts" */
import { number } from "./charts.js";
import { element, keyed } from "./dom.js";
import { refresh } from "./settings.js";

const FACETS = 6;
/** How many of a facet's values are offered, until all are asked for. */
const VALUES = 10;

/** @typedef {{ label: string, condition: string, count: number }} Choice */

/**
 * What is ticked in each field, by its condition.
 * @type {Map<string, Map<string, Choice>>}
 */
const ticked = new Map();
/** @type {Set<string>} */
const expanded = new Set();

/** @param {Schema} schema */
export function facetFields(schema) {
  const types = ["keyword", "keywords", "number"];
  const own = Object.entries(schema.fields).filter(([, type]) => types.includes(type));
  return ["tags", "creator", ...own.map(([name]) => name)].slice(0, FACETS);
}

export function filter() {
  const alternatives = [...ticked.values()].map((choices) => [...choices.keys()].join(" or "));
  return alternatives.flatMap((it) => (it ? [`(${it})`] : [])).join(" and ") || null;
}

/**
 * Text as a filter quotes it, so that it stays a name or a value.
 * @param {string} text
 * @param {string} quote
 */
function quoted(text, quote) {
  return quote + text.replaceAll("\\", "\\\\").replaceAll(quote, `\\${quote}`) + quote;
}

/**
 * @param {string} field
 * @param {Record<string, number> | Ranges} facet
 * @returns {Choice[]}
 */
function choicesOf(field, facet) {
  const name = quoted(field, "`");
  if (Array.isArray(facet.ranges)) {
    const filled = facet.ranges.filter((range) => range.count > 0);
    return filled.map(({ from, to, count }) => ({
      label: to === null ? `from ${from}` : `${from} to under ${to}`,
      condition: `${name} >= ${from}${to === null ? "" : ` and ${name} < ${to}`}`,
      count,
    }));
  }
  const choices = Object.entries(facet).map(([label, count]) => ({
    label,
    condition: `${name} = ${quoted(label, '"')}`,
    count,
  }));
  return choices.sort((a, b) => b.count - a.count);
}

/**
 * @param {Choice} choice
 * @param {Map<string, Choice>} chosen
 */
function checkbox(choice, chosen) {
  const box = element("input", { type: "checkbox", defaultChecked: chosen.has(choice.condition) });
  box.addEventListener("change", () => {
    if (box.checked) {
      chosen.set(choice.condition, choice);
    } else {
      chosen.delete(choice.condition);
    }
    refresh();
  });
  return element(
    "label",
    { className: "choice" },
    keyed(choice.condition, box),
    element("span", { className: "name", dir: "auto" }, choice.label),
    element("span", { className: "value" }, choice.count > 0 ? number(choice.count) : ""),
  );
}

/** @param {string} field */
function expander(field) {
  const button = element("button", { type: "button" }, expanded.has(field) ? "Fewer" : "More");
  button.addEventListener("click", () => {
    if (!expanded.delete(field)) {
      expanded.add(field);
    }
    refresh();
  });
  return keyed(`more ${field}`, button);
}

/** @param {Page} page */
export function facetGroups(page) {
  return Object.entries(page.facets ?? {}).flatMap(([field, facet]) => {
    const chosen = ticked.get(field) ?? new Map();
    ticked.set(field, chosen);
    const all = choicesOf(field, facet);
    const shown = all.filter(
      (it, at) => at < VALUES || expanded.has(field) || chosen.has(it.condition),
    );
    // What is ticked stays, even with no matches, so that it can be unticked.
    for (const choice of chosen.values()) {
      if (!shown.some((it) => it.condition === choice.condition)) {
        shown.push({ ...choice, count: 0 });
      }
    }
    const boxes = shown.map((choice) => checkbox(choice, chosen));
    const more = all.length > VALUES ? [expander(field)] : [];
    const legend = element("legend", {}, field);
    return boxes.length === 0 ? [] : [element("fieldset", {}, legend, ...boxes, ...more)];
  });
}
