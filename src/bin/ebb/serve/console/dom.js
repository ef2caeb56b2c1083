// Making elements. A string only ever becomes a text node, so users' text stays text.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/**
 * The element of the page that has this id, and is of this type.
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) {
    throw new Error(`the page has no ${id}`);
  }
  return found;
}

/**
 * Replaces what `parent` holds, unless that would change nothing. The focus moves to the new
 * element with the same `data-key`, so that a refresh never loses the keyboard's place.
 * @param {HTMLElement} parent
 * @param {Node[]} children
 */
export function fill(parent, children) {
  const present = [...parent.childNodes];
  const isSame = children.every((child, at) => child.isEqualNode(present[at] ?? null));
  if (isSame && present.length === children.length) {
    return;
  }
  const focused = document.activeElement;
  const hadFocus = focused instanceof HTMLElement && focused !== parent && parent.contains(focused);
  parent.replaceChildren(...children);
  if (hadFocus) {
    const keyed = [...parent.querySelectorAll("[data-key]")].filter(
      (it) => it instanceof HTMLElement,
    );
    // If it has gone, no other control may take a key press that was meant for it.
    parent.tabIndex = -1;
    const heir = keyed.find((it) => it.dataset.key === focused.dataset.key) ?? parent;
    heir.focus({ preventScroll: true });
  }
}

/**
 * Gives a control the name by which `fill` knows it again.
 * @template {HTMLElement} T
 * @param {string} key
 * @param {T} control
 */
export function keyed(key, control) {
  control.dataset.key = key;
  return control;
}

/**
 * @param {HTMLSelectElement | HTMLDataListElement} list
 * @param {string[]} values
 */
export function fillOptions(list, values) {
  fill(
    list,
    values.map((value) => element("option", { value }, value)),
  );
}

/** @param {string} text */
export function hint(text) {
  return element("p", { className: "hint" }, text);
}

/**
 * A link to an item's own view.
 * @param {string} id
 * @param {(Node | string)[]} label
 * @param {string} key
 */
export function itemLink(id, label, key) {
  return keyed(
    key,
    element("a", { href: `#item/${encodeURIComponent(id)}`, dir: "auto" }, ...label),
  );
}

/**
 * @param {string[]} headings
 * @param {(Node | string)[][]} rows
 */
export function table(headings, rows) {
  const head = element("tr", {}, ...headings.map((text) => element("th", { scope: "col" }, text)));
  const body = rows.map((cells) => element("tr", {}, ...cells.map((it) => element("td", {}, it))));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...body));
}

/**
 * Names and values, such as an item's fields.
 * @param {[string, unknown][]} entries
 */
export function properties(entries) {
  const rows = entries.flatMap(([name, value]) => [
    element("dt", {}, name),
    element("dd", { dir: "auto" }, Array.isArray(value) ? value.join(", ") : String(value)),
  ]);
  return element("dl", {}, ...rows);
}
