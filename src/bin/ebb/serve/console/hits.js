// Lists of results, with the terms of each score and a button to like it.

/** @import { Highlight, Hit, Page, Render } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { bars, largest, number } from "./charts.js";
import { element, fill, itemLink } from "./dom.js";
import { likeButton } from "./likes.js";
import { everyTerm, user } from "./settings.js";

/** How many of a score's terms get a bar of their own, unless every one is asked for. */
const TERMS = 3;
const MOVE_MILLISECONDS = 400;

/**
 * Loads what a list needs to show a page, or the reason why there is none.
 * @param {HTMLElement} list
 * @param {Page | Refusal} page
 * @returns {Promise<Render>}
 */
export async function loadHits(list, page) {
  if (page instanceof Refusal) {
    return () => fill(list, [remark(page.message)]);
  }
  const liked = await likedAmong(page.items);
  const full = largest(page.items.flatMap(termsOf).map(([, value]) => value));
  const rows = page.items.map((hit) => row(hit, liked.includes(hit.id), full));
  if (page.partial) {
    rows.push(remark(`This list is incomplete: ${page.partial.join(", ")}.`));
  } else if (rows.length === 0) {
    rows.push(remark("Nothing to show."));
  }
  return () => withMovement(list, () => fill(list, rows));
}

/** @param {string} text */
export function remark(text) {
  return element("li", { className: "hint" }, text);
}

/** @param {Hit[]} hits */
async function likedAmong(hits) {
  if (user() === null || hits.length === 0) {
    return [];
  }
  const items = hits.map((hit) => hit.id);
  const liked = await orRefusal(call("users/has_signals", { user: user(), kind: "like", items }));
  return liked instanceof Refusal ? [] : liked.ids;
}

/**
 * The largest terms, and then the sum of the others.
 * @param {Hit} hit
 * @returns {[string, number][]}
 */
function termsOf(hit) {
  const terms = (hit.explain ?? []).filter((term) => term.value !== 0);
  terms.sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
  if (terms.length > TERMS + 1 && !everyTerm.checked) {
    const others = terms.splice(TERMS);
    const value = others.reduce((sum, term) => sum + term.value, 0);
    terms.push({ name: `${others.length} other terms`, value });
  }
  return terms.map((term) => [term.name, term.value]);
}

/**
 * @param {Hit} hit
 * @param {boolean} isLiked
 * @param {number} full
 */
function row(hit, isLiked, full) {
  const highlights = hit.highlights ?? [];
  const inTitle = highlights.find((it) => it.field === "title");
  const title = inTitle ? marked(inTitle) : [hit.title ?? hit.id];
  const heading = element(
    "div",
    { className: "heading" },
    itemLink(hit.id, title, `link ${hit.id}`),
    element("span", { className: "score" }, hit.exploration ? "explored" : number(hit.score)),
    likeButton(hit, isLiked),
  );
  const snippets = highlights
    .filter((it) => it !== inTitle)
    .map((it) => element("p", { className: "snippet", dir: "auto" }, ...labelled(it)));
  const made = element("li", {}, heading, ...snippets, bars(termsOf(hit), full));
  made.dataset.item = hit.id;
  return made;
}

/** @param {Highlight} highlight */
function labelled(highlight) {
  return highlight.field === "text"
    ? marked(highlight)
    : [`${highlight.field}: `, ...marked(highlight)];
}

/**
 * A highlight's text, with what matches in `mark` elements. Its ranges count UTF-8 bytes.
 * @param {Highlight} highlight
 */
function marked(highlight) {
  const bytes = new TextEncoder().encode(highlight.text);
  const decoder = new TextDecoder();
  /** @type {(Node | string)[]} */
  const parts = [highlight.start > 0 ? "…" : ""];
  let done = 0;
  for (const [start, end] of highlight.ranges) {
    parts.push(decoder.decode(bytes.subarray(done, start)));
    parts.push(element("mark", {}, decoder.decode(bytes.subarray(start, end))));
    done = end;
  }
  parts.push(decoder.decode(bytes.subarray(done)), highlight.has_more ? "…" : "");
  return parts;
}

/**
 * Makes a `change` to a list, and slides each row from where it was to where it is.
 * @param {HTMLElement} list
 * @param {() => void} change
 */
function withMovement(list, change) {
  const rows = () => [...list.querySelectorAll("li")];
  const before = new Map(rows().map((it) => [it.dataset.item, it.offsetTop]));
  change();
  if (matchMedia("(prefers-reduced-motion: reduce)").matches) {
    return;
  }
  for (const it of rows()) {
    const distance = (before.get(it.dataset.item) ?? it.offsetTop) - it.offsetTop;
    if (distance !== 0) {
      const transform = [`translateY(${distance}px)`, "none"];
      it.animate({ transform }, { duration: MOVE_MILLISECONDS, easing: "ease-out" });
    }
  }
}
