// Choosing the view, keeping it fresh, and asking for the token.

/** @import { View } from "./types.d.ts" */
import { call, hasToken, Refusal, setToken } from "./api.js";
import { fillOptions, find } from "./dom.js";
import { feeds } from "./feeds.js";
import { formula } from "./formula.js";
import { history } from "./history.js";
import { item } from "./item.js";
import { search } from "./search.js";
import { clockSelect, everyTerm, remember, userInput } from "./settings.js";
import { stats } from "./stats.js";

const REFRESH_MILLISECONDS = 1000;
/** How long the failure of something that the reader did stays on the page. */
const FAILURE_MILLISECONDS = 8000;
/** In data that is older than this, every decayed score is near zero. */
const OLD_MILLISECONDS = 7 * 24 * 3600 * 1000;
const OFFERED_USERS = 100;

/** @type {Map<string, View>} */
const views = new Map(Object.entries({ feeds, search, item, history, formula, stats }));
const problem = find("problem", HTMLElement);
const signIn = find("sign-in", HTMLFormElement);
const token = find("token", HTMLInputElement);

let view = feeds;
let hasStarted = false;
let isLoading = false;
/** Whether something has changed since the load that is under way began. */
let isOutdated = false;
/** A row that was replaced between a press and its release would swallow the click. */
let isPressed = false;
let problemStaysUntil = 0;

/** Picks the user and the clock that show most of this database. */
async function start() {
  const [{ ids }, { latest_event }] = await Promise.all([
    call("users/sample", { limit: OFFERED_USERS }),
    call("stats"),
  ]);
  fillOptions(find("users", HTMLDataListElement), ids);
  const isOld = latest_event !== null && Date.now() - Date.parse(latest_event) > OLD_MILLISECONDS;
  const earlierUser = remember("user", userInput);
  userInput.value ||= earlierUser ?? ids[0] ?? "";
  clockSelect.value = remember("clock", clockSelect) ?? (isOld ? "latest" : "now");
  hasStarted = true;
}

/** Loads the view, once at a time. Only the result of the latest wish is shown. */
async function load() {
  isOutdated = true;
  if (isLoading) {
    return;
  }
  isLoading = true;
  while (isOutdated) {
    isOutdated = false;
    try {
      if (!hasStarted) {
        await start();
      }
      const render = await view.load();
      askForToken(false);
      if (!isOutdated && !isPressed) {
        render();
      }
      problem.hidden ||= Date.now() >= problemStaysUntil;
    } catch (error) {
      report(error);
    }
  }
  isLoading = false;
}

/** @param {unknown} error */
function report(error) {
  const needsToken = error instanceof Refusal && error.status === 401;
  if (needsToken) {
    askForToken(true);
  }
  const text =
    error instanceof Refusal
      ? `The server refused: ${error.message}`
      : `The server did not answer: ${error}`;
  if (problem.textContent !== text) {
    problem.textContent = text;
  }
  problem.hidden = needsToken && !hasToken();
}

/** @param {boolean} isAsking */
function askForToken(isAsking) {
  signIn.hidden = !isAsking;
  find("views", HTMLElement).hidden = isAsking;
  if (isAsking) {
    token.focus();
  }
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Opens the view that the address names, such as `#item/post-1`. */
function open() {
  const [given, ...rest] = location.hash.slice(1).split("/");
  const name = views.has(given) ? given : "feeds";
  const hadFocus = find("views", HTMLElement).contains(document.activeElement);
  for (const other of views.keys()) {
    find(`${other}-view`, HTMLElement).hidden = other !== name;
  }
  for (const link of document.querySelectorAll("a")) {
    const isCurrent = link.hash === `#${name}`;
    link.ariaCurrent = isCurrent ? "page" : null;
    // The link that was followed is hidden now, and the keyboard must go on from somewhere.
    if (isCurrent && hadFocus) {
      link.focus();
    }
  }
  find("last-like", HTMLElement).hidden = true;
  view = views.get(name) ?? feeds;
  view.open?.(decoded(rest.join("/")));
  load();
}

function tick() {
  const isWanted = find("live", HTMLInputElement).checked && !document.hidden && signIn.hidden;
  const isSelecting = getSelection()?.isCollapsed === false;
  if (isWanted && !isLoading && !isSelecting) {
    load();
  }
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(token.value);
  token.value = "";
  askForToken(false);
  load();
});
document.addEventListener("failure", (event) => {
  problemStaysUntil = Date.now() + FAILURE_MILLISECONDS;
  report(event instanceof ErrorEvent ? event.error : event);
});
for (const type of ["pointerdown", "pointerup", "pointercancel"]) {
  document.addEventListener(type, (event) => {
    const isOnRow = event.target instanceof Element && event.target.closest("[data-key]") !== null;
    isPressed =
      type === "pointerdown" && isOnRow && event instanceof MouseEvent && event.button === 0;
  });
}
document.addEventListener("refresh", load);
userInput.addEventListener("input", load);
clockSelect.addEventListener("change", load);
everyTerm.addEventListener("change", load);
addEventListener("hashchange", open);
setInterval(tick, REFRESH_MILLISECONDS);
open();
