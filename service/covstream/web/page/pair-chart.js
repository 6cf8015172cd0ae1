/** One pair's correlation over time, with the band of its bounds. */

/** @import { Episode, Point } from "./api.js" */
/** @import { TimeScale } from "./time-axis.js" */
import { html, svg } from "./dom.js";
import { timeAxis, timeScale } from "./time-axis.js";
import { correlation, moment } from "./words.js";

/** @typedef {{points: Point[], style: "recent" | "long-run"}} Series */

const y = (/** @type {number?} */ value) => 50 - 50 * (value ?? 0);

/** The unbroken runs of points that have the figure at `index`. @type {(points: Point[], index: number) => Point[][]} */
function runs(points, index) {
  /** @type {Point[][]} */
  const found = [[]];
  for (const point of points) {
    if (point[index] === null) found.push([]);
    else found[found.length - 1].push(point);
  }
  return found.filter((run) => run.length);
}

/** @type {(series: Series, scale: TimeScale) => Element} */
function plot({ points, style }, { percent }) {
  /** @type {(run: Point[], index: number) => string} */
  const trace = (run, index) =>
    run.map((point) => `${percent(point[0]).toFixed(2)},${y(point[index]).toFixed(2)}`).join(" ");
  const band = runs(points, 2).map((run) => `M${trace(run, 2)} ${trace(run.toReversed(), 3)}Z`);
  const line = runs(points, 1).map((run) => `M${trace(run, 1)}`);
  const [time, value, lower, upper] = points.at(-1) ?? [0, null, null, null];
  const x = `${percent(time)}%`;
  return svg(
    "g",
    { class: style },
    svg(
      "svg",
      { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
      svg("path", { class: "band", d: band.join("") }),
      svg("path", { class: "line", d: line.join("") }),
    ),
    lower !== null &&
      svg("line", { class: "range", x1: x, x2: x, y1: `${y(lower)}%`, y2: `${y(upper)}%` }),
    value !== null && svg("circle", { cx: x, cy: `${y(value)}%`, r: 4 }),
  );
}

/** Pointing anywhere above a point gives its figures. @type {(points: Point[], scale: TimeScale) => Element[]} */
function readings(points, { percent }) {
  return points.map(([time, value, lower, upper], i) => {
    const from = i ? percent(points[i - 1][0]) : 0;
    const band = lower === null ? "" : ` (${correlation(lower)} to ${correlation(upper)})`;
    const place = { x: `${from}%`, width: `${Math.max(0, percent(time) - from)}%`, height: "100%" };
    const title = svg("title", {}, `${moment(time)}: ${correlation(value)}${band}`);
    return svg("rect", { class: "reading", ...place }, title);
  });
}

/** The last series is drawn on top. @type {(series: Series[], episodes: Episode[]) => Element} */
export function pairChart(series, episodes) {
  const scale = timeScale(series.flatMap(({ points }) => points.map(([time]) => time)));
  const grid = [1, 0.5, 0, -0.5, -1].flatMap((value) => {
    const at = `${y(value)}%`;
    const label = value ? correlation(value).replace(/\.?0+$/, "") : "0";
    return [
      svg("line", { class: value ? "grid" : "grid zero", x1: 0, x2: "100%", y1: at, y2: at }),
      svg("text", { x: -8, y: at, dy: 4, "text-anchor": "end" }, label),
    ];
  });
  const shading = episodes.map(({ kind, since, until }) => {
    const from = Math.max(0, scale.percent(since ?? scale.end));
    const width = Math.min(100, scale.percent(until ?? scale.end)) - from;
    const place = { x: `${from}%`, width: `${width}%`, height: "100%" };
    return kind === "incident" && width > 0 && svg("rect", { class: "during", ...place });
  });
  const chart = svg(
    "svg",
    { class: "plot", role: "img", "aria-label": "The correlation over time" },
    svg("g", {}, ...shading),
    svg("g", {}, ...grid),
    svg("g", {}, ...series.map((each) => plot(each, scale))),
    svg("g", {}, ...readings(series[series.length - 1].points, scale)),
    series.every(({ points }) => points.length < 2) &&
      svg("text", { x: "50%", y: "40%", "text-anchor": "middle" }, "The line grows as data comes."),
  );
  return html("div", { class: "pair-chart" }, chart, timeAxis(scale));
}
