// Search as you type, with highlights and facets.

/** @import { View } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { number } from "./charts.js";
import { fill, fillOptions, find } from "./dom.js";
import { facetFields, facetGroups, filter } from "./facets.js";
import { loadHits } from "./hits.js";
import { at, refresh, user } from "./settings.js";

const FIRST_RESULTS = 10;
const MOST_RESULTS = 1000;

const input = find("query", HTMLInputElement);
const facets = find("facets", HTMLElement);
const more = find("more", HTMLElement);
let limit = FIRST_RESULTS;

input.addEventListener("input", () => {
  limit = FIRST_RESULTS;
  refresh();
});
more.addEventListener("click", () => {
  limit = Math.min(2 * limit, MOST_RESULTS);
  refresh();
});

/** @type {View} */
export const search = {
  async load() {
    const text = input.value;
    const isBrowsing = text.trim() === "";
    const audience = { user: user(), at: at(), filter: filter() };
    const fields = facetFields(await call("schema"));
    const query = {
      ...audience,
      limit,
      explain: true,
      total: true,
      facet_ignoring_own_filter: fields,
    };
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
      more.hidden = limit >= Math.min(page.total ?? 0, MOST_RESULTS);
      const total = number(page.total ?? 0);
      const found = isBrowsing ? `All items, by what is trending: ${total}` : `Matches: ${total}`;
      fill(find("found", HTMLElement), [new Text(found)]);
      fill(facets, facetGroups(page));
    };
  },
};
