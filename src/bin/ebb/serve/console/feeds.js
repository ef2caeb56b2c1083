// Profiles side by side, for one user.

/** @import { Render, View } from "./types.d.ts" */
import { call, orRefusal } from "./api.js";
import { element, fill, fillOptions, find } from "./dom.js";
import { loadHits, remark } from "./hits.js";
import { at, refresh, remember, user } from "./settings.js";

const BUILT_IN = [
  "for_you",
  "trending",
  "rising",
  "top",
  "new",
  "hot",
  "best",
  "controversial",
  "following",
  "shuffle",
];
const ITEMS = 8;

/** One profile's card. */
class Column {
  /**
   * @param {string} profile
   * @param {number} place
   */
  constructor(profile, place) {
    this.list = element("ol", { className: "hits" });
    this.select = element("select", { ariaLabel: `Profile ${place + 1}` });
    this.profile = remember(`profile.${place}`, this.select) ?? profile;
    this.select.addEventListener("change", () => {
      this.profile = this.select.value;
      refresh();
    });
    this.card = element("div", { className: "card" }, element("h2", {}, this.select), this.list);
  }

  /** @returns {Promise<Render>} */
  async load() {
    if (this.profile === "following" && user() === null) {
      return () => fill(this.list, [remark("Pick a user, to see what they follow.")]);
    }
    const query = { profile: this.profile, user: user(), at: at(), limit: ITEMS, explain: true };
    return loadHits(this.list, await orRefusal(call("retrieve", query)));
  }

  /** @param {string[]} profiles */
  offer(profiles) {
    const isStale = this.select.length !== profiles.length;
    fillOptions(this.select, profiles);
    // While its menu is open, the reader may be on their way to another.
    if (isStale || document.activeElement !== this.select) {
      this.select.value = this.profile;
    }
  }
}

const columns = BUILT_IN.slice(0, 3).map((profile, place) => new Column(profile, place));
find("columns", HTMLElement).append(...columns.map((column) => column.card));

/** @type {View} */
export const feeds = {
  async load() {
    const [schema, ...renders] = await Promise.all([
      call("schema"),
      ...columns.map((it) => it.load()),
    ]);
    const profiles = [...BUILT_IN, ...Object.keys(schema.profiles)];
    return () => {
      for (const column of columns) {
        column.offer(profiles);
      }
      for (const render of renders) {
        render();
      }
    };
  },
};
