/** Figures and verdicts in words that need no statistics. */

/** @import { Entry, Estimate, Scope } from "./api.js" */

export const UNDEFINED = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rounded = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const calendar = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeStyle: "short" });

/** @param {number?} value */
export const count = (value) => (value === null ? UNDEFINED : whole.format(value));

/** @type {(n: number, noun: string) => string} */
export const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/**
 * A measurement, with enough digits to show a difference as small as `step`.
 * @param {number?} value
 * @param {number?} [step]
 */
export function figure(value, step) {
  if (value === null) return UNDEFINED;
  const size = Math.abs(value);
  const needed = step && size ? Math.ceil(Math.log10(size / Math.abs(step))) + 1 : 0;
  const digits = Math.min(16, Math.max(4, needed));
  if (size && (size < 1e-4 || size >= 1e15)) return value.toExponential(digits - 1);
  const text =
    digits === 4
      ? rounded.format(value)
      : value.toLocaleString("en", { maximumSignificantDigits: digits });
  return text.replace("-", "−");
}

/** @param {number?} value */
export function correlation(value) {
  if (value === null) return UNDEFINED;
  const size = Math.abs(value).toFixed(2);
  return size === "0.00" ? size : `${value < 0 ? "−" : "+"}${size}`;
}

/** @param {Entry} entry */
export const bounds = ({ lower, upper }) =>
  lower === null ? "no bounds" : `${correlation(lower)} to ${correlation(upper)}`;

/** @param {number?} value */
export function relation(value) {
  if (value === null) return "have no correlation yet: too few rows, or one never varies";
  if (Math.abs(value) < 0.2) return "are hardly related";
  const strength = Math.abs(value) < 0.5 ? "loosely " : Math.abs(value) < 0.8 ? "" : "closely ";
  return value > 0 ? `move ${strength}together` : `move ${strength}against each other`;
}

/**
 * An event time in the reader's zone, with the date unless it is today.
 * @param {number?} ms
 */
export function moment(ms, timeOnly = false) {
  const at = new Date(ms ?? Number.NaN);
  if (Number.isNaN(at.getTime())) return UNDEFINED;
  return (timeOnly || at.toDateString() === new Date().toDateString() ? clock : calendar).format(
    at,
  );
}

/** @param {number} ms */
export function duration(ms) {
  const seconds = Math.max(0, ms / 1000);
  if (seconds < 1 && seconds > 0) return `${count(ms)} ms`;
  if (seconds < 120) return `${count(seconds)} s`;
  if (seconds < 7200) return `${count(seconds / 60)} min`;
  if (seconds < 172_800) return `${count(seconds / 3600)} h`;
  return `${count(seconds / 86_400)} days`;
}

/** @param {number} ms */
export const ago = (ms) => (ms < 3000 ? "just now" : `${duration(ms)} ago`);

/** @type {(scope: Scope, estimate?: Estimate) => string} */
export function scopeName(scope, estimate) {
  const span = duration(estimate?.span_ms ?? 0);
  const names = { window: `Last ${span}`, decayed: `Half-life ${span}`, forecast: `Next ${span}` };
  return scope === "all" ? "All time" : names[scope];
}

/** @type {(scope: Scope, estimate: Estimate) => string} */
export function basis(scope, { rows, span_ms, start, filling }) {
  const span = duration(span_ms ?? 0);
  const soFar = filling ? " The window is not yet full." : "";
  return {
    all: `From all ${counted(rows ?? 0, "row")}.`,
    window: `From the ${counted(rows ?? 0, "row")} since ${moment(start)}.${soFar}`,
    decayed: `A row counts half as much after every ${span}: worth about ${count(rows)} rows.`,
    forecast: `What is expected of the ${span} from ${moment(start)}.`,
  }[scope];
}

/** @type {Record<string, string>} */
const WARNINGS = {
  dependent: "The values drift, or change slowly, so the bounds may be too narrow.",
  heavy_tails: "A few extreme values carry much of the weight, so the bounds may be too narrow.",
};

/** @param {string} code */
export const warning = (code) => WARNINGS[code] ?? `The bounds may be too narrow (${code}).`;
