/** The pairs, of any stream, whose recent correlation is furthest from the long run. */

/** @import { Change, Service } from "./api.js" */
/** @import { Page } from "./main.js" */
/** @import { Column, Paging } from "./parts.js" */
/** @import { Route } from "./route.js" */
import { get } from "./api.js";
import { html } from "./dom.js";
import {
  card,
  changeColumns,
  emptyState,
  howToHaveRecent,
  name,
  pager,
  pairName,
  table,
} from "./parts.js";
import { address } from "./route.js";

/** @typedef {Change & {id: string, name: string, stale: boolean}} StreamChange */

const EXPLANATION =
  "Each stream's three largest moves. A pair is marked as changed where its recent and usual " +
  "bounds do not overlap. Any other move may well be chance, and so may a few among thousands.";

/** @type {(route: Route) => Promise<Page>} */
export async function load({ query }) {
  /** @type {{service: Service, paging: Paging, changes: StreamChange[]}} */
  const { service, paging, changes } = await get("changes", query);
  /** @type {Column<StreamChange>[]} */
  const columns = [
    { title: "Stream", cell: (each) => html("b", {}, name(each.name)) },
    {
      title: "Pair",
      cell: ({ id, a, b }) =>
        html("a", { href: address("streams", id, { a, b }) }, pairName({ a, b })),
    },
    ...changeColumns(),
  ];
  const content = () => [
    html("h1", {}, "What changed"),
    changes.length
      ? card(
          "The pairs that are furthest from their usual correlation",
          EXPLANATION,
          table(columns, changes, (each) => each.stale && "faded"),
          pager(paging),
        )
      : emptyState("Nothing to compare yet", ...howToHaveRecent()),
  ];
  return { service, title: "What changed", content };
}
