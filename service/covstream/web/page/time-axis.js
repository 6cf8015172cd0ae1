/** A horizontal axis of event time. Positions are percentages, so no chart has to be measured. */

import { svg } from "./dom.js";
import { moment } from "./words.js";

/** @typedef {{start: number, end: number, percent: (time: number) => number}} TimeScale */

const LEAST_SPAN_MS = 10_000;
const HOUR_MS = 3_600_000;

/** @type {(times: number[]) => TimeScale} */
export function timeScale(times) {
  const end = Math.max(...times);
  const start = Math.min(...times, end - LEAST_SPAN_MS);
  return { start, end, percent: (time) => (100 * (time - start)) / (end - start) };
}

/** @param {TimeScale} scale */
export function timeAxis({ start, end }) {
  const labels = ["start", "middle", "end"].map((anchor, i) => {
    const attributes = { x: `${50 * i}%`, y: 15, "text-anchor": anchor, class: i === 1 && "extra" };
    return svg("text", attributes, moment(start + ((end - start) * i) / 2, end - start < HOUR_MS));
  });
  return svg("svg", { class: "time-axis" }, ...labels);
}
