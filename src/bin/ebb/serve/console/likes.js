// The button that likes an item, and undoing the last like.

/** @import { Hit } from "./types.d.ts" */
import { call } from "./api.js";
import { element, find, keyed } from "./dom.js";
import { act, signalTime, user } from "./settings.js";

const notice = find("last-like", HTMLElement);
/** Whether a press has yet to be answered. Until then, its button shows what is no longer so. */
let isBusy = false;
/**
 * A liked item leaves `for_you`, and its button with it, so the notice has another.
 * @type {object | null}
 */
let lastLike = null;

find("undo", HTMLElement).addEventListener("click", () => act(() => takeBack(lastLike)));

/** @param {object | null} like */
async function takeBack(like) {
  notice.hidden = true;
  await call("retractions", [like]);
}

/**
 * @param {Hit} hit
 * @param {HTMLButtonElement} button
 */
async function toggle(hit, button) {
  const like = { kind: "like", item: hit.id, user: user() };
  const wasLiked = button.ariaPressed === "true";
  if (wasLiked) {
    await takeBack(like);
  } else {
    await call("signals", [{ ...like, time: await signalTime() }]);
    lastLike = like;
    notice.hidden = false;
    find("liked", HTMLElement).textContent = `${like.user} likes ${hit.title ?? hit.id}`;
  }
  button.ariaPressed = String(!wasLiked);
}

/**
 * @param {Hit} hit
 * @param {boolean} isLiked
 */
export function likeButton(hit, isLiked) {
  const action = isLiked ? "Take the like back" : "Record a like";
  const button = element("button", {
    type: "button",
    className: "like",
    disabled: user() === null,
    title: user() === null ? "Pick a user first" : action,
    ariaLabel: `Like ${hit.title ?? hit.id}`,
    ariaPressed: String(isLiked),
  });
  button.append(isLiked ? "♥" : "♡");
  button.addEventListener("click", async (event) => {
    // The second click of two may land on a row that has just moved here.
    if (isBusy || event.detail > 1) {
      return;
    }
    isBusy = true;
    await act(() => toggle(hit, button));
    isBusy = false;
  });
  return keyed(`like ${hit.id}`, button);
}
