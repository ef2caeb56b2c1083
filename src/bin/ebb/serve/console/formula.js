// Editing a profile's formula, with its ranking shown before it is saved.

/** @import { View } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { element, fill, find } from "./dom.js";
import { loadHits } from "./hits.js";
import { act, at, refresh, user } from "./settings.js";

const EXAMPLE = "decayed(view, 24h) + 20 * decayed(like, 7d)";
const ITEMS = 8;

const base = find("base", HTMLSelectElement);
const editor = find("formula", HTMLTextAreaElement);
const name = find("profile-name", HTMLInputElement);
const problem = find("formula-problem", HTMLElement);
const preview = find("preview", HTMLElement);
const saved = find("saved", HTMLElement);
/**
 * The custom profiles, as they were last loaded.
 * @type {Map<string, { score: string }>}
 */
let profiles = new Map();
/** The one that is being edited, or "" for a new one. */
let edited = "";

editor.value = EXAMPLE;
editor.addEventListener("input", () => {
  saved.textContent = "Not saved yet.";
  refresh();
});
base.addEventListener("change", () => {
  edited = base.value;
  editor.value = profiles.get(edited)?.score ?? EXAMPLE;
  name.value = edited;
  saved.textContent = "";
  refresh();
});
find("editor", HTMLFormElement).addEventListener("submit", (event) => {
  event.preventDefault();
  act(save);
});

async function save() {
  const chosen = name.value;
  if (chosen !== edited && profiles.has(chosen) && !confirm(`Replace the profile ${chosen}?`)) {
    return;
  }
  // Its filter, pins and caps stay, as they do in the preview.
  const profile = { ...profiles.get(edited), score: editor.value };
  await call("schema", { profiles: { [chosen]: profile } });
  edited = chosen;
  saved.textContent = `Saved. Queries can now ask for the profile ${chosen}.`;
}

/** @type {View} */
export const formula = {
  async load() {
    const query = { user: user(), at: at(), limit: ITEMS, explain: true };
    const compared = edited || "trending";
    const [schema, tried, present] = await Promise.all([
      call("schema"),
      orRefusal(call("retrieve", { ...query, profile: edited || null, formula: editor.value })),
      orRefusal(call("retrieve", { ...query, profile: compared })),
    ]);
    const isBad = tried instanceof Refusal;
    // While a formula is half typed, the last ranking stays.
    const renderTried = isBad ? null : await loadHits(preview, tried);
    const renderPresent = await loadHits(find("compared", HTMLElement), present);

    return () => {
      profiles = new Map(Object.entries(schema.profiles));
      const options = ["", ...profiles.keys()].map((value) =>
        element("option", { value, defaultSelected: value === edited }, value || "a new profile"),
      );
      fill(base, options);
      problem.hidden = !isBad;
      fill(problem, isBad ? [new Text(tried.message)] : []);
      editor.ariaInvalid = String(isBad);
      preview.classList.toggle("stale", isBad);
      find("compared-name", HTMLElement).textContent = edited ? `${edited}, as saved` : compared;
      renderTried?.();
      renderPresent();
    };
  },
};
