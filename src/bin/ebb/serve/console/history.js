// One user's signals, newest first.

/** @import { View } from "./types.d.ts" */
import { call, orRefusal, Refusal } from "./api.js";
import { element, fill, find, hint, itemLink, properties, table } from "./dom.js";
import { refresh, user, userInput } from "./settings.js";

const EVENTS = 25;

const shown = find("events", HTMLElement);
const newest = find("newest", HTMLButtonElement);
const older = find("older", HTMLButtonElement);
/**
 * The cursors of the page that is shown, and of the one after it.
 * @type {{ current: string | null, next: string | null }}
 */
const cursors = { current: null, next: null };

/** @param {string | null} cursor */
function turnTo(cursor) {
  cursors.current = cursor;
  refresh();
}

newest.addEventListener("click", () => turnTo(null));
older.addEventListener("click", () => turnTo(cursors.next ?? cursors.current));
userInput.addEventListener("input", () => turnTo(null));

/**
 * @param {Node[]} children
 * @param {string | null} next
 */
function show(children, next) {
  fill(shown, children);
  cursors.next = next;
  // A button that is truly disabled would drop the focus.
  older.ariaDisabled = String(next === null);
  newest.ariaDisabled = String(cursors.current === null);
}

/** @type {View} */
export const history = {
  async load() {
    const who = user();
    if (who === null) {
      return () => show([hint("Pick a user, to see what they have done.")], null);
    }
    const query = { user: who, limit: EVENTS, cursor: cursors.current };
    const answers = await orRefusal(
      Promise.all([call("users/get", { user: who }), call("history", query)]),
    );
    if (answers instanceof Refusal) {
      return () => show([hint(answers.message)], null);
    }
    const [attributes, page] = answers;
    const rows = page.events.map((event, place) => [
      element(
        "time",
        { dateTime: event.time },
        event.time.slice(0, 19).replace("T", " ").replace("Z", ""),
      ),
      event.kind,
      itemLink(event.item, [event.title ?? event.item], `event ${place}`),
    ]);
    const children = [
      element("h2", { dir: "auto" }, who),
      properties(Object.entries(attributes).filter(([name]) => name !== "id")),
      rows.length > 0 ? table(["Time in UTC", "Signal", "Item"], rows) : hint("No signals."),
    ];
    return () => show(children, page.cursor);
  },
};
