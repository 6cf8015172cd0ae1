/** Incidents and sensor faults: a timeline, a list, and one of them in detail. */

/** @import { Episode, Service } from "./api.js" */
/** @import { Page } from "./main.js" */
/** @import { Column, Paging } from "./parts.js" */
/** @import { Route } from "./route.js" */
import { get } from "./api.js";
import { html, svg } from "./dom.js";
import { blameTable, card, code, emptyState, name, pager, table } from "./parts.js";
import { address, currentRoute } from "./route.js";
import { timeAxis, timeScale } from "./time-axis.js";
import { duration, moment, UNDEFINED } from "./words.js";

/**
 * @typedef {object} Answer
 * @property {Service} service
 * @property {boolean} scored
 * @property {string?} problem Why the events cannot be read.
 * @property {Paging} paging
 * @property {Episode[]} episodes
 * @property {Episode?} chosen
 */

const VERDICTS = { incident: "out of line", silent: "silent", stuck: "stuck on one value" };
/** @type {Record<string, string>} */
const ENDINGS = { recovered: "Recovered", accepted: "New normal" };
const MOST_LANES = 12;

/** @type {(route: Route) => Promise<Page>} */
export async function load({ query }) {
  /** @type {Answer} */
  const { service, scored, problem, paging, episodes, chosen } = await get("incidents", query);
  const forgotten = query.stream !== undefined && !chosen;
  const isChosen = (/** @type {Episode} */ each) =>
    Boolean(chosen) && link(each) === link(chosen ?? each);
  const content = () => [
    html("h1", {}, "Incidents"),
    problem && html("p", { class: "note" }, `Past incidents cannot be read: ${problem}`),
    forgotten && html("p", { class: "note" }, "That incident is no longer kept."),
    episodes.length
      ? card("Timeline", "Choose a bar to see what happened.", timeline(episodes, isChosen))
      : none(scored),
    episodes.length > 0 &&
      html(
        "div",
        { class: "columns detail-first" },
        card(
          "Open ones first, then the latest",
          null,
          episodeTable(episodes, true, isChosen),
          pager(paging),
        ),
        chosen && detail(chosen),
      ),
  ];
  return { service, title: "Incidents", content };
}

/** @param {boolean} scored */
function none(scored) {
  if (scored) return emptyState("No incidents", "Every stream has kept to its usual behaviour.");
  return emptyState(
    "Incidents are turned off",
    ...["Start the worker with ", code("--anomaly-rate 0.01"), ". It then learns each stream's "],
    "usual behaviour, and names the feature that departs from it.",
  );
}

/** @param {Episode} episode */
function link({ id, kind, since, feature }) {
  const { view, query } = currentRoute();
  const offset = view === "incidents" ? query.offset : null;
  const which = { kind, since: String(since), feature: kind === "incident" ? null : feature };
  return address("incidents", undefined, { stream: id, ...which, offset });
}

/** @param {Episode} episode */
const what = ({ feature, kind }) =>
  html("span", {}, name(feature ?? "The stream"), ` ${VERDICTS[kind]}`);

/** @param {Episode} episode */
const lasted = ({ since, until }) =>
  since === null || until === null ? UNDEFINED : duration(until - since);

/** @param {Episode} episode */
const style = ({ kind }) => (kind === "incident" ? "incident" : "sensor");

/** @param {Episode} episode */
const outcome = (episode) =>
  episode.ending === null
    ? html("span", { class: `badge ${style(episode)}` }, "Open")
    : html("span", { class: "badge silent" }, ENDINGS[episode.ending] ?? "Ended");

/** @type {(episodes: Episode[], named: boolean, isChosen?: (episode: Episode) => boolean) => Element} */
export function episodeTable(episodes, named, isChosen) {
  /** @type {Column<Episode>[]} */
  const columns = [
    { title: "Stream", cell: (each) => html("b", {}, name(each.name)) },
    { title: "What", cell: (each) => html("a", { href: link(each) }, what(each)) },
    { title: "Began", cell: (each) => moment(each.since), style: "number extra" },
    { title: "Lasted", cell: lasted, style: "number extra" },
    { title: "Outcome", cell: outcome, style: "number" },
  ];
  return table(
    columns.slice(named ? 0 : 1),
    episodes,
    (each) => Boolean(isChosen?.(each)) && "chosen",
  );
}

/** A lane for each stream. @type {(episodes: Episode[], isChosen: (episode: Episode) => boolean) => Element} */
function timeline(episodes, isChosen) {
  const dated = episodes.filter((each) => each.since !== null);
  const all = [...new Set(dated.map((each) => each.id))];
  const ids = all.slice(0, MOST_LANES).sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const shown = dated.filter((each) => ids.includes(each.id));
  const scale = timeScale(shown.flatMap(({ since, until }) => [since ?? 0, until ?? since ?? 0]));
  /** @param {Episode} episode */
  const bar = (episode) => {
    const from = scale.percent(episode.since ?? 0);
    const width = Math.max(0.6, scale.percent(episode.until ?? episode.since ?? 0) - from);
    const classes = [style(episode), episode.ending && "ended", isChosen(episode) && "chosen"];
    return svg(
      "a",
      { href: link(episode), class: classes.filter(Boolean).join(" "), tabindex: -1 },
      svg(
        "title",
        {},
        `${what(episode).textContent}, from ${moment(episode.since)} for ${lasted(episode)}`,
      ),
      svg("rect", { x: `${from}%`, width: `${width}%`, y: 5, height: 16, rx: 3 }),
    );
  };
  const lanes = ids.flatMap((id) => {
    const own = shown.filter((each) => each.id === id);
    return [
      html("a", { href: address("streams", id) }, name(own[0].name)),
      svg("svg", { class: "lane" }, ...own.map(bar)),
    ];
  });
  const axis = shown.length > 0 && timeAxis(scale);
  const legend = html(
    "p",
    { class: "legend small muted" },
    html("span", { class: "key incident" }, "Out of line"),
    html("span", { class: "key sensor" }, "Silent or stuck sensor"),
    html("span", { class: "key incident ended" }, "Paler once it has ended"),
    all.length > ids.length && `The first ${ids.length} streams of the list below`,
  );
  return html("div", { class: "timeline" }, ...lanes, html("span"), axis, html("span"), legend);
}

/** @param {Episode} episode */
function detail(episode) {
  const { id, since, until, ending, blame } = episode;
  const accepted =
    ending === "accepted" ? " It lasted so long that it is now taken as normal." : "";
  const span = ending
    ? `From ${moment(since)} to ${moment(until)}, for ${lasted(episode)}.${accepted}`
    : `Since ${moment(since)}, and still going on.`;
  return card(
    html("span", {}, name(episode.name), ": ", what(episode)),
    span,
    blame.length > 0 && blameTable(blame),
    html("p", {}, html("a", { class: "button", href: address("streams", id) }, "Open the stream")),
  );
}
