/** One stream: what is wrong, its heat map, one pair over time, and what changed. */

/** @import { Change, Episode, Estimate, Feature, Matrix, Pair, Scope, Service, Stream } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @import { Page } from "./main.js" */
/** @import { Series } from "./pair-chart.js" */
/** @import { Column } from "./parts.js" */
import { get, queryString } from "./api.js";
import { html } from "./dom.js";
import { heatMap } from "./heat-map.js";
import { episodeTable } from "./incidents-view.js";
import { pairChart } from "./pair-chart.js";
import * as parts from "./parts.js";
import { address, amended } from "./route.js";
import * as words from "./words.js";

const { card, name, pairName, table, tabs } = parts;

/**
 * @typedef {object} Answer
 * @property {Service} service
 * @property {Stream} stream
 * @property {Partial<Record<Scope, Estimate>>} estimates
 * @property {Scope} scope
 * @property {Scope?} recent The scope that is compared with all time.
 * @property {string} order
 * @property {string} version Of the matrix, which is left out if the page has it.
 * @property {Matrix} matrix
 * @property {Pair?} pair
 * @property {Change[]} changes
 * @property {Feature[]} features
 * @property {Episode[]} episodes
 */

/** @type {Answer | undefined} */
let last;
const FEW_FEATURES = 12;

/** @type {(id: string, query: Record<string, string>) => Promise<Page>} */
export async function load(id, query) {
  // The pair that `serve` chose at first stays, or the chart would jump from one to another.
  const before = last?.stream.id === id ? last : undefined;
  const { a, b } = before?.pair ?? {};
  /** @type {Answer} */
  const answer = await get("stream", { a, b, ...query, id, have: before?.version });
  if (!answer.stream) return { service: answer.service, title: "Stream", content: () => [] };
  if (before) answer.matrix ??= before.matrix;
  last = answer;
  return {
    service: answer.service,
    title: answer.stream.name,
    content: () => content(answer, query),
  };
}

/** @type {(answer: Answer, query: Record<string, string>) => Child[]} */
function content(answer, query) {
  const { stream, matrix, episodes } = answer;
  const facts = [
    words.counted(matrix.features.length, "feature"),
    words.counted(stream.n, "row"),
    ...(stream.event_time === null ? [] : [`latest at ${words.moment(stream.event_time)}`]),
  ];
  const stale = `No data has come for ${words.duration(stream.quiet_ms)}, so these figures are stale.`;
  const past = episodes.length > 0 && card("Incidents", null, episodeTable(episodes, false));
  return [
    html(
      "div",
      { class: "title" },
      html("a", { class: "muted", href: address("streams") }, "Streams /"),
      html("h1", {}, name(stream.name)),
      parts.badge(stream),
      html("span", { class: "muted facts" }, facts.join(" · ")),
    ),
    stream.stale && html("p", { class: "note" }, stale),
    stream.n === 0 && stream.skipped > 0 && allSkipped(stream),
    incident(stream),
    sensorNote(stream),
    html(
      "div",
      { class: `columns ${stream.stale ? "stale" : ""}` },
      matrixCard(answer),
      html("div", { class: "stack" }, pairCard(answer, query), changesCard(answer)),
    ),
    html("div", { class: "columns" }, featuresCard(answer), past),
  ];
}

/** @param {Stream} stream */
const allSkipped = ({ skipped }) =>
  html(
    "p",
    { class: "note" },
    `Every row has been skipped, ${words.count(skipped)} so far. “Missing”, below, `,
    ...[
      "says which features they lacked. Check the worker's ",
      parts.code("--features"),
      ", or give it ",
    ],
    ...[parts.code("--incomplete-rows pairwise"), "."],
  );

/** @param {Stream} stream */
function incident({ incident, event_time }) {
  if (!incident) return null;
  const { since, blame } = incident;
  const [first] = blame;
  const lasted =
    since !== null && event_time !== null && `, for ${words.duration(event_time - since)}`;
  const gap = first?.value != null && first.expected !== null ? first.value - first.expected : 0;
  const reading =
    gap !== 0 &&
    `It read ${words.figure(first.value, gap)} where the other features pointed to ${words.figure(first.expected, gap)}.`;
  return html(
    "section",
    { class: "card alarm" },
    html(
      "div",
      {},
      html("h2", {}, name(first?.feature ?? "This stream"), " is out of line"),
      html("p", {}, reading),
      since !== null &&
        html("p", { class: "muted" }, `Since ${words.moment(since)}${lasted || ""}.`),
    ),
    blame.length > 0 && parts.blameTable(blame.slice(0, 3)),
  );
}

/** @param {Stream} stream */
function sensorNote({ silent, stuck }) {
  /** @type {(features: string[], verdict: string) => Child} */
  const sentence = (features, verdict) => {
    const more = features.length > 5 ? ` and ${words.count(features.length - 5)} more` : "";
    const names = features
      .slice(0, 5)
      .flatMap((each, i) => [i > 0 && ", ", html("b", {}, name(each))]);
    return features.length > 0 && html("span", {}, `${verdict}: `, ...names, `${more}. `);
  };
  const names = silent.map((each) => each.feature);
  return (
    names.length + stuck.length > 0 &&
    html(
      "p",
      { class: "note" },
      sentence(names, "Gone silent, and shown in grey"),
      sentence(stuck, "Stuck on one value"),
    )
  );
}

/** @param {Answer} answer */
function matrixCard({ stream, estimates, scope, order, matrix, pair }) {
  const { id } = stream;
  const estimate = /** @type {Estimate} */ (estimates[scope]);
  const scopes = Object.entries(estimates).map(([each, facts]) => [
    each,
    words.scopeName(/** @type {Scope} */ (each), facts),
  ]);
  const orders = [
    ["name", "By name"],
    ["clustered", "Clustered"],
  ];
  /** @type {(of: string, label: string) => Element} */
  const download = (of, label) =>
    html(
      "a",
      { href: `api/matrix.csv${queryString({ id, scope, order, of })}`, download: "" },
      label,
    );
  const silent = stream.silent.map((each) => each.feature);
  const blamed = stream.incident?.blame[0]?.feature;
  return card(
    "How the features move together",
    words.basis(scope, estimate),
    html("div", { class: "toolbar" }, tabs("scope", scopes, scope), tabs("order", orders, order)),
    heatMap({ id, scope, matrix, pair, silent, blamed, level: estimate.level }),
    html(
      "div",
      {},
      ...estimate.warnings.map((each) => html("p", { class: "caution" }, words.warning(each))),
    ),
    html(
      "p",
      { class: "muted small" },
      ...["Download as CSV: ", download("correlation", "correlations")],
      ...[", ", download("covariance", "covariances")],
    ),
  );
}

/** @type {(answer: Answer, query: Record<string, string>) => Child} */
function pairCard({ pair, scope, recent, estimates, episodes, matrix, stream }, query) {
  if (!pair) return null;
  const shown = scope === "all" ? (recent ?? scope) : scope;
  /** @type {Scope[]} */
  const scopes = shown === "all" ? ["all"] : ["all", shown];
  const style = (/** @type {Scope} */ each) => (each === shown ? "recent" : "long-run");
  /** @type {Series[]} */
  const series = scopes.map((each) => ({ points: pair.history[each] ?? [], style: style(each) }));
  const legend = scopes.toReversed().map((each) => {
    const entry = pair.now[each];
    return html(
      "span",
      { class: `key ${style(each)}` },
      `${words.scopeName(each, estimates[each])} `,
      html("b", {}, words.correlation(entry?.value ?? null)),
      entry?.lower != null && html("span", { class: "muted" }, ` (${words.bounds(entry)})`),
    );
  });
  const now = words.relation(pair.now[shown]?.value ?? null);
  const usually = words.relation(pair.now.all?.value ?? null);
  const lead = {
    all: "They",
    window: "Lately they",
    decayed: "Lately they",
    forecast: "In the forecast they",
  };
  const silent = stream.silent.find(({ feature }) => feature === pair.a || feature === pair.b);
  const verdict = silent
    ? html("span", {}, name(silent.feature), " has gone silent, so this is stale.")
    : `${lead[shown]} ${now}.${usually === now ? "" : ` Over all time they ${usually}.`}`;
  const unknown = [query.a, query.b].find(
    (each) => each !== undefined && !matrix.features.includes(each),
  );
  return card(
    pairName(pair),
    verdict,
    unknown !== undefined &&
      html("p", { class: "note" }, "No feature is named ", name(unknown), "."),
    html("div", { class: silent && "stale" }, pairChart(series, episodes)),
    html("p", { class: "legend small" }, ...legend),
    matrix.features.length > FEW_FEATURES && pairForm(pair, matrix.features),
  );
}

/** @type {(pair: Pair, features: string[]) => Element} */
function pairForm({ a, b }, features) {
  /** @type {(field: string, value: string, label: string) => Element} */
  const input = (field, value, label) =>
    html("input", { name: field, value, list: "features", "aria-label": label, required: true });
  const options = features.map((value) => html("option", { value }));
  return html(
    "form",
    { class: "toolbar" },
    input("a", a, "First feature"),
    input("b", b, "Second feature"),
    html("button", { class: "button" }, "Show pair"),
    html("datalist", { id: "features" }, ...options),
  );
}

/** @param {Answer} answer */
function changesCard({ changes, recent, estimates, pair }) {
  if (!recent) return card("What changed", html("span", {}, ...parts.howToHaveRecent()));
  /** @type {Column<Change>} */
  const names = {
    title: "Pair",
    cell: ({ a, b }) => html("a", { href: amended({ a, b }) }, pairName({ a, b })),
  };
  const isShown = (/** @type {Change} */ { a, b }) =>
    (a === pair?.a && b === pair.b) || (a === pair?.b && b === pair.a);
  const test =
    estimates[recent]?.level == null
      ? "It has no bounds, so a move may be chance."
      : "“Changed” means that the bounds do not overlap.";
  return card(
    "What changed",
    `${words.scopeName(recent, estimates[recent])} against all time. ${test}`,
    changes.length
      ? table([names, ...parts.changeColumns()], changes, (each) => isShown(each) && "chosen")
      : html("p", {}, "No pair has ten recent rows to compare."),
  );
}

/** @param {Answer} answer */
function featuresCard({ features, matrix, stream }) {
  const silent = new Set(stream.silent.map((each) => each.feature));
  /** @param {Feature} feature */
  const label = (feature) => {
    const fault = silent.has(feature.name)
      ? "Silent"
      : stream.stuck.includes(feature.name) && "Stuck";
    return html(
      "span",
      {},
      name(feature.name),
      " ",
      fault && html("span", { class: "badge sensor" }, fault),
    );
  };
  /** @type {Column<Feature>[]} */
  const columns = [
    { title: "Feature", cell: label },
    { title: "Average", cell: (each) => words.figure(each.mean, each.deviation), style: "number" },
    { title: "Spread (std dev)", cell: (each) => words.figure(each.deviation), style: "number" },
    { title: "Missing", cell: (each) => words.count(each.missing), style: "number extra" },
  ];
  if (features.some((each) => each.last_seen !== null)) {
    columns.push({
      title: "Last value",
      cell: (each) => words.moment(each.last_seen),
      style: "number extra",
    });
  }
  const part = features.length < matrix.features.length;
  const which =
    part && `${features.length} of ${words.count(matrix.features.length)}, any at fault first.`;
  return card("Features", which, table(columns, features));
}
