/** The pieces that several views share. */

/** @import { Blame, Change, Entry, State } from "./api.js" */
/** @import { Child } from "./dom.js" */
import { html, svg } from "./dom.js";
import { amended } from "./route.js";
import { bounds, correlation, count, figure, UNDEFINED } from "./words.js";

const LONGEST_UNBROKEN = 14;

/**
 * A stream's or feature's name. `bdi` keeps one that is written right to left in its place.
 * @param {string} text
 */
export const name = (text) =>
  html("bdi", { class: text.length > LONGEST_UNBROKEN && "long" }, text || "(no name)");

/** @param {{a: string, b: string}} pair */
export const pairName = ({ a, b }) =>
  html("span", { class: "pair" }, name(a), html("span", { class: "muted" }, " and "), name(b));

/** @type {Record<State, string>} */
const STATES = { incident: "Incident", silent: "Silent", sensor: "Sensor", fine: "Normal" };

/** Without scoring nothing has judged a stream normal. @param {{state: State, scored: boolean}} stream */
export const badge = ({ state, scored }) =>
  html("span", { class: `badge ${state}` }, state === "fine" && !scored ? "Live" : STATES[state]);

/** @type {(title: Child, subtitle: Child, ...content: Child[]) => Element} */
export const card = (title, subtitle, ...content) =>
  html(
    "section",
    { class: "card" },
    html("header", {}, html("h2", {}, title), subtitle && html("p", { class: "muted" }, subtitle)),
    ...content,
  );

/** @type {(title: string, ...advice: Child[]) => Element} */
export const emptyState = (title, ...advice) =>
  html("section", { class: "card empty" }, html("h2", {}, title), html("p", {}, ...advice));

export const code = (/** @type {string} */ text) => html("code", {}, text);

/**
 * @template Row
 * @typedef {object} Column
 * @property {Child} title
 * @property {(row: Row) => Child} cell
 * @property {string} [style] Classes: `number` aligns right, and a phone leaves out `extra`.
 * @property {"ascending" | "descending"} [sorted]
 */

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {(row: Row) => string | false} [rowStyle]
 */
export function table(columns, rows, rowStyle) {
  const headings = columns.map(({ title, style, sorted }) =>
    html("th", { class: style, scope: "col", "aria-sort": sorted }, title),
  );
  const lines = rows.map((row) => {
    const cells = columns.map(({ cell, style }) => html("td", { class: style }, cell(row)));
    return html("tr", { class: rowStyle?.(row) }, ...cells);
  });
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, ...headings)),
    html("tbody", {}, ...lines),
  );
}

/** Links that set one parameter. @type {(parameter: string, choices: string[][], chosen: string) => Element} */
export function tabs(parameter, choices, chosen) {
  const links = choices.map(([value, label]) => {
    const href = amended({ [parameter]: value });
    return html("a", { href, "aria-current": value === chosen && "true" }, label);
  });
  return html("nav", { class: "tabs", "aria-label": parameter }, ...links);
}

/** @typedef {{offset: number, size: number, total: number}} Paging */

/** @param {Paging} paging */
export function pager({ offset, size, total }) {
  /** @type {(label: string, to: number) => Element} */
  const link = (label, to) => {
    const href = to > -size && to < total && amended({ offset: to > 0 ? String(to) : null });
    return html("a", { class: "button", href }, label);
  };
  const range = `${count(offset + 1)} to ${count(Math.min(total, offset + size))} of ${count(total)}`;
  return (
    total > size &&
    html(
      "nav",
      { class: "pager", "aria-label": "pages" },
      html("span", { class: "muted" }, range),
      link("Previous", offset - size),
      link("Next", offset + size),
    )
  );
}

/** The values seen against those expected. @param {Blame[]} blame */
export function blameTable(blame) {
  const gap = (/** @type {Blame} */ { value, expected }) =>
    value === null || expected === null ? null : value - expected;
  /** @param {Blame} each */
  const offBy = (each) => {
    const difference = gap(each);
    if (!difference) return UNDEFINED;
    return `${difference > 0 ? "▲" : "▼"} ${figure(Number(Math.abs(difference).toPrecision(2)))}`;
  };
  /** @param {Blame} each */
  const share = ({ share }) =>
    html(
      "span",
      { class: "share" },
      svg(
        "svg",
        { "aria-hidden": "true" },
        svg("rect", { width: `${100 * share}%`, height: "100%" }),
      ),
      `${count(100 * share)}%`,
    );
  return table(
    [
      { title: "Feature", cell: (each) => name(each.feature) },
      { title: "Seen", cell: (each) => figure(each.value, gap(each)), style: "number" },
      { title: "Expected", cell: (each) => figure(each.expected, gap(each)), style: "number" },
      { title: "Off by", cell: offBy, style: "number extra" },
      { title: "Blame", cell: share, style: "number" },
    ],
    blame,
    (each) => each === blame[0] && "strong",
  );
}

/** The long-run and the recent correlation, with their bounds, on a scale from −1 to +1. */
function changeScale(/** @type {Change} */ { long_run, recent }) {
  const x = (/** @type {number?} */ value) => `${50 + 50 * (value ?? 0)}%`;
  /** @type {(entry: Entry, style: string) => Element} */
  const mark = ({ value, lower, upper }, style) =>
    svg(
      "g",
      { class: style },
      lower !== null && svg("line", { class: "range", x1: x(lower), x2: x(upper), y1: 9, y2: 9 }),
      svg("circle", { cx: x(value), cy: 9, r: 4 }),
    );
  const label = `Bounds: ${bounds(long_run)} in the long run, ${bounds(recent)} recently`;
  return svg(
    "svg",
    { class: "change-scale", role: "img" },
    svg("title", {}, label),
    svg("line", { class: "grid", x1: 0, x2: "100%", y1: 9, y2: 9 }),
    svg("line", { class: "grid", x1: "50%", x2: "50%", y1: 3, y2: 15 }),
    mark(long_run, "long-run"),
    mark(recent, "recent"),
  );
}

/** @param {Change} change */
export const changeMark = ({ apart }) =>
  apart && html("span", { class: "badge changed", title: "The bounds do not overlap" }, "Changed");

/** @type {() => Column<Change>[]} */
export const changeColumns = () => [
  {
    title: html("span", { class: "key long-run" }, "Usual"),
    cell: (change) => correlation(change.long_run.value),
    style: "number",
  },
  {
    title: html("span", { class: "key recent" }, "Recent"),
    cell: (change) => correlation(change.recent.value),
    style: "number",
  },
  { title: "−1 to +1", cell: changeScale, style: "extra scale" },
  { title: "Verdict", cell: (change) => changeMark(change) || UNDEFINED, style: "number" },
];

export const howToHaveRecent = () => [
  "This compares the recent correlations with the long run. Start the worker with ",
  code("--window 15m"),
  " or ",
  code("--half-life 15m"),
  " to have recent ones. A pair needs ten recent rows.",
];
