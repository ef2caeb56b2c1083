// Calling the server.

/** @import { Answers } from "./types.d.ts" */

const TOKEN_KEY = "ebbdb.token";

/** An answer that says why the server did not do as asked. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function hasToken() {
  return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** @param {string} token */
export function setToken(token) {
  // A header can hold nothing else, and nor can a token.
  sessionStorage.setItem(TOKEN_KEY, token.trim().replace(/[^!-~]/g, "?"));
}

/**
 * Posts `body` to a route, or with no body, gets it.
 * @template {keyof Answers} Route
 * @param {Route} route
 * @param {unknown} [body]
 * @returns {Promise<Answers[Route]>}
 */
export async function call(route, body) {
  const headers = new Headers({ "Content-Type": "application/json" });
  if (hasToken()) {
    headers.set("Authorization", `Bearer ${sessionStorage.getItem(TOKEN_KEY)}`);
  }
  // The address is relative, so that a proxy may put the server under a path.
  const response = await fetch(`v1/${route}`, {
    method: body === undefined ? "GET" : "POST",
    body: JSON.stringify(body),
    headers,
    cache: "no-store",
  });
  if (response.ok) {
    return response.json();
  }
  // A proxy's own errors are no JSON.
  const failure = await response.json().catch(() => null);
  const message = failure?.error?.message ?? `the answer has the status ${response.status}`;
  throw new Refusal(response.status, message);
}

/**
 * Gives a refusal of the input in place of the answer, for a view to show where that would be.
 * @template T
 * @param {Promise<T>} answer
 * @returns {Promise<T | Refusal>}
 */
export async function orRefusal(answer) {
  try {
    return await answer;
  } catch (error) {
    if (error instanceof Refusal && [400, 404, 413].includes(error.status)) {
      return error;
    }
    throw error;
  }
}
