/** What `serve` answers under api/. Times are epoch milliseconds, and null is undefined. */

/**
 * @typedef {"all" | "window" | "decayed" | "forecast"} Scope
 * @typedef {"incident" | "silent" | "sensor" | "fine"} State
 * @typedef {{feature: string, share: number, value: number?, expected: number?}} Blame
 *
 * @typedef {object} Service
 * @property {"waiting" | "reading" | "current" | "away"} state
 * @property {string} topic
 * @property {number} streams
 * @property {number} incidents How many are open.
 *
 * @typedef {object} Entry One correlation.
 * @property {number?} value
 * @property {number?} lower
 * @property {number?} upper
 * @property {number?} rows
 * @property {number?} covariance
 *
 * @typedef {object} Change
 * @property {string} a
 * @property {string} b
 * @property {Entry} long_run
 * @property {Entry} recent
 * @property {boolean} apart Whether the bounds of the two do not overlap.
 *
 * @typedef {object} Stream
 * @property {string} id Its key, percent-encoded.
 * @property {string} name
 * @property {State} state
 * @property {number} n
 * @property {number} skipped
 * @property {number?} event_time
 * @property {number} quiet_ms How long ago its last data came.
 * @property {boolean} stale Whether that is too long.
 * @property {{since: number?, blame: Blame[]}?} incident
 * @property {{feature: string, since: number?}[]} silent
 * @property {string[]} stuck
 * @property {boolean} scored
 * @property {{a: string, b: string, value: number}?} strongest
 * @property {Change?} change
 *
 * @typedef {object} Episode An incident, or a time for which a sensor was silent or stuck.
 * @property {string} id
 * @property {string} name
 * @property {"incident" | "silent" | "stuck"} kind
 * @property {string?} feature
 * @property {number?} since
 * @property {number?} until While it is open, its stream's latest time.
 * @property {string?} ending Null while it is open.
 * @property {Blame[]} blame
 *
 * @typedef {object} Estimate What a scope's figures rest on.
 * @property {number?} rows
 * @property {number?} span_ms
 * @property {number?} start
 * @property {boolean} filling
 * @property {number?} level
 * @property {string[]} warnings
 *
 * @typedef {[time: number, value: number | null, lower: number | null, upper: number | null]} Point
 * @typedef {object} Pair
 * @property {string} a
 * @property {string} b
 * @property {Partial<Record<Scope, Entry>>} now
 * @property {Partial<Record<Scope, Point[]>>} history
 *
 * @typedef {object} Matrix
 * @property {string[]} features
 * @property {string} cells The lower triangle, row by row, in base64: a signed byte of hundredths each.
 *
 * @typedef {object} Feature
 * @property {string} name
 * @property {number?} mean
 * @property {number?} deviation
 * @property {number} missing
 * @property {number?} last_seen
 */

/** `serve` answered, and has no such thing. */
export class NotFound extends Error {}

const PATIENCE_MS = 10_000;

/** @param {Record<string, string | null | undefined>} parameters */
export function queryString(parameters) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(parameters)) {
    if (typeof value === "string") query.set(name, value);
  }
  const text = query.toString();
  return text && `?${text}`;
}

/**
 * Rejects if `serve` is away. The path is relative, so that the page works under any prefix.
 * @param {string} route
 * @param {Record<string, string | null | undefined>} parameters
 */
export async function get(route, parameters) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const reply = await fetch(`api/${route}${queryString(parameters)}`, { signal });
  if (reply.status === 404) throw new NotFound((await reply.json()).error);
  if (!reply.ok) throw new Error(`status ${reply.status}`);
  return reply.json();
}
