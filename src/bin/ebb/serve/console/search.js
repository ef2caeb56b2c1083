// Search as you type, with highlights and facets.

/** @import { Page, Schema, View } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { number } from "./charts.js";
import { element, fill, fillOptions, find, keyed } from "./dom.js";
import { loadHits } from "./hits.js";
import { at, refresh, user } from "./settings.js";

const FACETS = 5;
/** How many of a facet's values are offered. */
const VALUES = 8;

const input = find("query", HTMLInputElement);
const facets = find("facets", HTMLElement);
/**
 * The values that are ticked, by field.
 * @type {Map<string, Set<string>>}
 */
const ticked = new Map();

input.addEventListener("input", refresh);

/** @param {Schema} schema */
function facetFields(schema) {
  const own = Object.entries(schema.fields).filter(([, type]) => type.startsWith("keyword"));
  return ["tags", "creator", ...own.map(([name]) => name)].slice(0, FACETS);
}

/**
 * Text as a filter quotes it, so that it stays a name or a value.
 * @param {string} text
 * @param {string} quote
 */
function quoted(text, quote) {
  return quote + text.replaceAll("\\", "\\\\").replaceAll(quote, `\\${quote}`) + quote;
}

function filter() {
  const conditions = [...ticked]
    .filter(([, values]) => values.size > 0)
    .map(([field, values]) => {
      const list = [...values].map((value) => quoted(value, '"'));
      return `${quoted(field, "`")} in [${list.join(", ")}]`;
    });
  return conditions.join(" and ") || null;
}

/**
 * @param {string} field
 * @param {string} value
 * @param {number} count
 */
function checkbox(field, value, count) {
  const values = ticked.get(field) ?? new Set();
  ticked.set(field, values);
  const box = element("input", { type: "checkbox", defaultChecked: values.has(value) });
  box.addEventListener("change", () => {
    if (box.checked) {
      values.add(value);
    } else {
      values.delete(value);
    }
    refresh();
  });
  return element(
    "label",
    { className: "choice" },
    keyed(`${field} ${value}`, box),
    element("span", { className: "name", dir: "auto" }, value),
    element("span", { className: "value" }, number(count)),
  );
}

/** @param {Page} page */
function facetGroups(page) {
  return Object.entries(page.facets ?? {}).flatMap(([field, counted]) => {
    const counts = new Map(Object.entries(counted).sort(([, a], [, b]) => b - a));
    // What is ticked stays, even with no matches, so that it can be unticked.
    const values = new Set([...[...counts.keys()].slice(0, VALUES), ...(ticked.get(field) ?? [])]);
    const boxes = [...values].map((value) => checkbox(field, value, counts.get(value) ?? 0));
    const legend = element("legend", {}, field);
    return boxes.length === 0 ? [] : [element("fieldset", {}, legend, ...boxes)];
  });
}

/** @type {View} */
export const search = {
  async load() {
    const text = input.value;
    const isBrowsing = text.trim() === "";
    const audience = { user: user(), at: at(), filter: filter() };
    const fields = facetFields(await call("schema"));
    const query = { ...audience, explain: true, total: true, facet_ignoring_own_filter: fields };
    const [page, completions] = await Promise.all([
      orRefusal(
        isBrowsing ? call("retrieve", query) : call("search", { ...query, text, highlight: true }),
      ),
      isBrowsing ? null : orRefusal(call("suggest", { ...audience, prefix: text, limit: 5 })),
    ]);
    const renderHits = await loadHits(find("matches", HTMLElement), page);

    return () => {
      renderHits();
      const offered = completions instanceof Refusal ? [] : (completions?.items ?? []);
      fillOptions(
        find("completions", HTMLDataListElement),
        offered.map((it) => it.title ?? ""),
      );
      if (page instanceof Refusal) {
        return;
      }
      const total = number(page.total ?? 0);
      const found = isBrowsing ? `All items, by what is trending: ${total}` : `Matches: ${total}`;
      fill(find("found", HTMLElement), [new Text(found)]);
      fill(facets, facetGroups(page));
    };
  },
};
