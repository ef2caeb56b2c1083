// What every view shares: the user, the clock, and asking for a refresh.

import { call } from "./api.js";
import { find } from "./dom.js";

export const userInput = find("user", HTMLInputElement);
export const clockSelect = find("clock", HTMLSelectElement);
export const everyTerm = find("every-term", HTMLInputElement);

/**
 * Keeps a control's value for this tab, and returns the one from before a reload, if any.
 * @param {string} name
 * @param {HTMLInputElement | HTMLSelectElement} control
 */
export function remember(name, control) {
  const key = `ebbdb.${name}`;
  control.addEventListener("input", () => sessionStorage.setItem(key, control.value));
  return sessionStorage.getItem(key);
}

/** The user who has been picked, if any. */
export function user() {
  return userInput.value || null;
}

/** A query's option `at`. */
export function at() {
  return clockSelect.value === "latest" ? "latest" : null;
}

/** The time for a new signal. One dated now would move the newest event far from old data. */
export async function signalTime() {
  return at() === null ? null : (await call("stats")).latest_event;
}

/** Has the open view load again. */
export function refresh() {
  document.dispatchEvent(new Event("refresh"));
}

/**
 * Runs something that the reader has asked for, shows any failure, and then refreshes.
 * @param {() => Promise<unknown>} action
 */
export async function act(action) {
  try {
    await action();
  } catch (error) {
    document.dispatchEvent(new ErrorEvent("failure", { error }));
  }
  refresh();
}
