/** A view's address is all in the fragment: #/VIEW/STREAM?QUERY. */

import { queryString } from "./api.js";

/** @typedef {{view: string, id: string | undefined, query: Record<string, string>}} Route */
/** @typedef {Record<string, string | null | undefined>} Query */

/** @returns {Route} */
export function currentRoute() {
  const [, view, id, query] = /^#\/([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/.exec(location.hash) ?? [];
  return { view: view || "streams", id, query: Object.fromEntries(new URLSearchParams(query)) };
}

/** @type {(view: string, id?: string, query?: Query) => string} */
export const address = (view, id, query = {}) =>
  `#/${view}${id === undefined ? "" : `/${id}`}${queryString(query)}`;

/** The present address with these parameters changed; null removes one. @param {Query} changes */
export function amended(changes) {
  const { view, id, query } = currentRoute();
  return address(view, id, { ...query, ...changes });
}
