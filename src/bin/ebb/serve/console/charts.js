// Numbers as text, and as bars.

import { element } from "./dom.js";

const DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const BRIEF = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

/**
 * A number with a few significant digits.
 * @param {number} value
 */
export function number(value) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 0.001 || size >= 1e12)) {
    return value.toExponential(1);
  }
  return size >= 1000 ? WHOLE.format(value) : DIGITS.format(value || 0);
}

/**
 * A count in a few characters, such as 12.3M.
 * @param {number} count
 */
export function brief(count) {
  return count < 10_000 ? number(count) : BRIEF.format(count);
}

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${number(bytes / 1024 ** power)} ${units[power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 0.001) {
    return `${number(seconds * 1e6)} µs`;
  }
  return seconds < 1 ? `${number(seconds * 1e3)} ms` : `${number(seconds)} s`;
}

/** @param {number[]} values */
export function largest(values) {
  return Math.max(0, ...values.map(Math.abs));
}

/**
 * One labelled bar for each value. One of the size `full` fills its row.
 * @param {[string, number][]} entries
 * @param {number} full
 * @param {(value: number) => string} format
 */
export function bars(entries, full, format = number) {
  const cells = entries.flatMap(([name, value]) => {
    const bar = element("span", { className: value < 0 ? "bar negative" : "bar" });
    bar.style.width = `${full > 0 ? (100 * Math.abs(value)) / full : 0}%`;
    return [
      element("span", { className: "name", title: name }, name),
      element("span", { className: "track" }, bar),
      element("span", { className: "value" }, format(value)),
    ];
  });
  return element("div", { className: "bars" }, ...cells);
}

/**
 * A series over time, as upright bars.
 * @param {number[]} values
 * @param {string} label
 */
export function series(values, label) {
  const full = largest(values);
  const columns = values.map((value) => {
    const column = element("span", { title: number(value) });
    column.style.height = `${full > 0 ? (100 * value) / full : 0}%`;
    return column;
  });
  const ariaLabel = `${label}: ${values.map(number).join(", ")}`;
  return element("div", { className: "series", role: "img", ariaLabel }, ...columns);
}
