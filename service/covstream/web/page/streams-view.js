/** All streams, worst first. */

/** @import { Service, State, Stream } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @import { Page } from "./main.js" */
/** @import { Column, Paging } from "./parts.js" */
/** @import { Route } from "./route.js" */
import { get } from "./api.js";
import { html } from "./dom.js";
import { badge, changeMark, name, pager, pairName, table } from "./parts.js";
import { address, amended } from "./route.js";
import { ago, correlation, count, counted, duration, moment, UNDEFINED } from "./words.js";

/**
 * @typedef {object} Answer
 * @property {Service} service
 * @property {Record<State, number>} counts
 * @property {boolean} scored
 * @property {Paging} paging
 * @property {Stream[]} streams
 */

/** @type {(route: Route) => Promise<Page>} */
export async function load({ query }) {
  /** @type {Answer} */
  const answer = await get("streams", query);
  const { service, paging, streams } = answer;
  const search = { type: "search", name: "q", value: query.q, autocomplete: "off" };
  const hint = {
    placeholder: "Search, for instance pump-*",
    "aria-label": "Search",
  };
  const content = () => [
    html("h1", {}, headline(answer)),
    answer.counts.silent === service.streams &&
      html("p", { class: "note" }, "If some should be, check the producers and the worker."),
    tiles(answer, query.state),
    html(
      "section",
      { class: "card" },
      html("form", { role: "search" }, html("input", { ...search, ...hint })),
      streams.length
        ? table(columns(query.sort ?? "worst", streams), streams, (each) => each.stale && "faded")
        : html("p", { class: "muted" }, "No stream matches."),
      pager(paging),
    ),
  ];
  return { service, title: "Streams", content };
}

/** @param {Answer} answer */
function headline({ service: { streams }, counts, scored }) {
  const troubled = streams - counts.fine;
  if (counts.silent === streams) return "No new data is coming in";
  if (troubled) {
    return `${count(troubled)} of ${counted(streams, "stream")} need${troubled > 1 ? "" : "s"} attention`;
  }
  const all = streams > 1 ? `All ${count(streams)} streams are` : "The one stream is";
  return `${all} ${scored ? "running normally" : "live"}`;
}

/** Each count is also a filter. @type {(answer: Answer, chosen?: string) => Element} */
function tiles({ counts, scored }, chosen) {
  /** @type {[State, string][]} */
  const labels = [
    ["incident", scored ? "In an incident" : "Incidents are turned off"],
    ["silent", "Gone silent"],
    ["sensor", "With a silent or stuck sensor"],
    ["fine", scored ? "Running normally" : "Live"],
  ];
  const links = labels.map(([state, label]) => {
    const off = state === "incident" && !scored;
    const filter = amended({ state: state === chosen ? null : state, offset: null });
    const attributes = {
      class: `tile ${counts[state] ? state : ""}`,
      href: off ? address("incidents") : filter,
      "aria-current": state === chosen && "true",
    };
    return html("a", attributes, html("b", {}, off ? UNDEFINED : count(counts[state])), label);
  });
  return html("nav", { class: "tiles", "aria-label": "filters" }, ...links);
}

/** @type {(sort: string, streams: Stream[]) => Column<Stream>[]} */
function columns(sort, streams) {
  /** @type {(label: string, by: string) => Pick<Column<Stream>, "title" | "sorted">} */
  const sortable = (label, by) => {
    const href = amended({ sort: sort === by ? `-${by}` : by, offset: null });
    const rising = (by === "name") === (sort === by);
    const direction = rising ? "ascending" : "descending";
    const sorted = sort.replace("-", "") === by ? direction : undefined;
    return { title: html("a", { href }, label), sorted };
  };
  /** @type {Column<Stream>} */
  const pair = streams.some((each) => each.change)
    ? { ...sortable("Biggest change", "change"), cell: biggestChange }
    : { title: "Strongest pair", cell: strongestPair };
  return [
    { ...sortable("Status", "worst"), cell: badge, style: "tight" },
    {
      ...sortable("Stream", "name"),
      cell: (each) =>
        html("a", { class: "strong", href: address("streams", each.id) }, name(each.name)),
    },
    { title: "What is wrong", cell: (each) => html("span", {}, ...troubles(each)) },
    { ...pair, style: "extra" },
    { ...sortable("Rows", "rows"), cell: (each) => count(each.n), style: "number extra" },
    {
      ...sortable("Last data", "quiet"),
      cell: (each) => ago(each.quiet_ms),
      style: "number extra",
    },
  ];
}

/** @param {Stream} stream */
function strongestPair({ strongest }) {
  if (!strongest) return UNDEFINED;
  return html("span", { class: "spread" }, pairName(strongest), correlation(strongest.value));
}

/** @param {Stream} stream */
function biggestChange({ change }) {
  if (!change) return UNDEFINED;
  const move = `${correlation(change.long_run.value)} → ${correlation(change.recent.value)}`;
  return html("span", { class: "spread" }, pairName(change), changeMark(change), move);
}

/** One line for each thing that is wrong. @type {(stream: Stream) => Child[]} */
function troubles({ incident, silent, stuck, stale, quiet_ms }) {
  /** @type {(features: string[], verdict: string, since?: number?) => Child} */
  const line = ([first, ...others], verdict, since) => {
    if (first === undefined) return null;
    const subject = others.length ? ` and ${count(others.length)} more are` : " is";
    const when = since ? html("span", { class: "muted" }, ` since ${moment(since)}`) : null;
    return html("div", {}, html("b", {}, name(first)), `${subject} ${verdict}`, when);
  };
  const blamed = incident?.blame[0]?.feature ?? "The stream";
  const names = silent.map((each) => each.feature);
  return [
    incident && line([blamed], "out of line", incident.since),
    stale && html("div", {}, `No data for ${duration(quiet_ms)}`),
    line(names, "silent", silent[0]?.since),
    line(stuck, "stuck on one value"),
  ];
}
