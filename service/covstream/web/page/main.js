/** Shows the view that the address names, and asks `serve` for it again every second. */

/** @import { Service } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @import { Route } from "./route.js" */
import { NotFound } from "./api.js";
import * as changes from "./changes-view.js";
import { html, patch } from "./dom.js";
import * as incidents from "./incidents-view.js";
import { code, emptyState } from "./parts.js";
import { address, amended, currentRoute } from "./route.js";
import * as stream from "./stream-view.js";
import * as streams from "./streams-view.js";
import { count, moment } from "./words.js";

/** @typedef {{service: Service, title: string, content: () => Child[]}} Page */

const REFRESH_MS = 1000;
const SECTIONS = { streams: "Streams", changes: "What changed", incidents: "Incidents" };

const masthead = /** @type {HTMLElement} */ (document.getElementById("masthead"));
const notice = /** @type {HTMLElement} */ (document.getElementById("notice"));
const main = /** @type {HTMLElement} */ (document.getElementById("view"));

/** @type {Service | undefined} */
let service;
/** @type {number?} When the figures were last known to be current. */
let currentAt = null;
let shownPlace = "";
let turn = 0;
let timer = 0;

/** @type {(route: Route) => Promise<Page>} */
function load(route) {
  if (route.view === "changes") return changes.load(route);
  if (route.view === "incidents") return incidents.load(route);
  return route.id === undefined ? streams.load(route) : stream.load(route.id, route.query);
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++turn;
  const route = currentRoute();
  const page = await load(route).catch((/** @type {Error} */ error) => error);
  if (mine !== turn) return;
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);

  if (page instanceof NotFound) {
    const back = html("a", { href: address("streams") }, "See all streams.");
    show(route, "Not found", [emptyState("Not found", `There is ${page.message}. `, back)]);
  } else if (!(page instanceof Error)) {
    service = page.service;
    if (service.state === "current") currentAt = Date.now();
    show(route, page.title, service.streams ? page.content() : [nothingYet(service)]);
  }
  showStatus(route, page instanceof Error && !(page instanceof NotFound));
}

/** @type {(route: Route, title: string, content: Child[]) => void} */
function show({ view, id }, title, content) {
  document.title = `${title} · covstream`;
  const place = address(view, id);
  if (place !== shownPlace) {
    main.replaceChildren();
    if (shownPlace) main.focus();
    scrollTo(0, 0);
    shownPlace = place;
  }
  patch(main, [html("div", { class: "stack" }, ...content)]);
}

/** @type {(route: Route, unreachable: boolean) => void} */
function showStatus(route, unreachable) {
  const absent = unreachable ? "covstream serve" : service?.state === "away" && "Kafka";
  const since = currentAt ? `are from ${moment(currentAt)}` : "may be out of date";
  const words = `${absent} is not answering. The figures below ${since}. This page keeps trying.`;
  patch(notice, absent ? [html("p", {}, words)] : []);
  main.classList.toggle("stale", Boolean(absent));

  const links = Object.entries(SECTIONS).map(([view, label]) => {
    const open = view === "incidents" && service?.incidents;
    const attributes = { href: address(view), "aria-current": view === route.view && "page" };
    return html(
      "a",
      attributes,
      label,
      open ? html("span", { class: "count" }, count(open)) : null,
    );
  });
  const live = !absent && service?.state === "current";
  const logo = html("img", { src: "page/icon.svg", alt: "" });
  patch(masthead, [
    html("a", { class: "brand", href: address("streams") }, logo, "covstream"),
    html("nav", { "aria-label": "sections" }, ...links),
    html(
      "span",
      { class: `pulse ${live ? "on" : ""}` },
      live ? "Live" : absent ? "Offline" : "Waiting",
    ),
  ]);
}

/** @param {Service} service */
function nothingYet({ state, topic }) {
  if (state === "reading") return emptyState("Reading the streams", "This takes a moment.");
  if (state === "away") return emptyState("Nothing has come yet", "Check that Kafka is running.");
  if (state === "waiting") {
    return emptyState(
      "Waiting for a worker",
      ...["The topic ", code(topic), " does not exist yet. Start a worker with "],
      ...[
        code("covstream run"),
        ", or check that both have the same ",
        code("--application-id"),
        ".",
      ],
    );
  }
  return emptyState(
    "Nothing has come yet",
    ...["The topic ", code(topic), " has no streams. Send some rows, for instance with "],
    ...[code("covstream send FILE"), ". If you have, ", code("covstream dead-letters")],
    " says whether they were refused, and why.",
  );
}

/** A form's fields are parameters of the address. @param {Event} event */
function applyForm(event) {
  const { target } = event;
  const form = target instanceof HTMLInputElement ? target.form : target;
  if (!(form instanceof HTMLFormElement)) return;
  if (event.type === "input" && form.role !== "search") return;
  event.preventDefault();
  const fields = [...new FormData(form)].map(([field, value]) => [field, String(value) || null]);
  location.replace(amended({ ...Object.fromEntries(fields), offset: null }));
}

addEventListener("submit", applyForm);
addEventListener("input", applyForm);
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();
