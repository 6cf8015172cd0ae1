"""How soon the web page shows its figures, and whether open pages slow `/metrics`."""

import statistics
import time
import urllib.request
from contextlib import ExitStack, closing, contextmanager
from itertools import cycle, islice

import psutil

from tests.support.browser import chromium
from tests.support.fleet import anomaly, fields_of, in_sectors, publish_all
from tests.support.serving import Server
from tests.support.waiting import wait_for

STREAMS, FEATURES, PAGES = 20_000, 1000, 20
VIEWS = "streams", "streams/wide", "streams/pump-1", "changes", "incidents"
# The page's clock starts with its request. A frame has been painted once the next has begun.
PAINTED = """selector => new Promise(resolve => {
  const check = () => document.querySelector(selector)
    ? requestAnimationFrame(() => resolve(performance.now() / 1000))
    : requestAnimationFrame(check);
  check();
})"""


@contextmanager
def _serving(bench):
    """Yields `serve`, and a function that publishes a new snapshot of the wide stream."""
    narrow = fields_of(in_sectors(8), "", recent=100, anomaly=anomaly())
    wide = fields_of(in_sectors(FEATURES), "wide", recent=100)
    with bench.app() as app:
        publish_all(app, [wide, *(narrow | {"stream": f"pump-{k}"} for k in range(STREAMS))])

        def renew():
            wide["n"] += 1
            publish_all(app, [wide])
            wait_for(
                lambda: server.get("/api/streams?q=wide")[1]["streams"][0]["n"] == wide["n"], "n"
            )

        with Server(app) as server:
            yield server.ready(), renew


def first_paint(bench):
    """With an empty cache, and a snapshot that `serve` has not yet read for any page."""
    cases = {
        f"{STREAMS:,} streams": ("streams", "tbody tr"),
        f"{FEATURES} features": ("streams/wide", "canvas[width]"),
    }
    with _serving(bench) as (server, renew), chromium() as browser:
        for _ in range(bench.repeats):
            renew()
            for case, (view, selector) in cases.items():
                with closing(browser.new_page()) as page:
                    page.goto(f"{server.url}/#/{view}", wait_until="commit")
                    bench.record(f"first paint of {case}, s", page.evaluate(PAINTED, selector))


def open_pages(bench):
    """Real pages, though on the same cores as `serve`, where users would bring their own."""
    with _serving(bench) as (server, _), chromium() as browser:
        context = browser.new_context()
        for view in islice(cycle(VIEWS), PAGES):
            page = context.new_page()
            page.goto(f"{server.url}/#/{view}")
            page.wait_for_selector("h1")
        _scrape_seconds(server)  # while the pages finish loading
        for _ in range(bench.repeats):
            watched = _scrape_seconds(server)
            with _browser_paused():
                alone = _scrape_seconds(server)
            bench.record("/metrics with no page asking, s", alone)
            bench.record(f"/metrics with {PAGES} pages open, times as long", watched / alone)


@contextmanager
def _browser_paused():
    """Closing and opening the pages instead would put their loading into the figures."""
    own = [p for p in psutil.Process().children(recursive=True) if "chromium" in p.name()]
    with ExitStack() as stack:
        for process in own:
            process.suspend()
            stack.callback(process.resume)
        yield


def _scrape_seconds(server):
    def scrape():
        began = time.perf_counter()
        with urllib.request.urlopen(f"{server.url}/metrics") as reply:
            reply.read()
        return time.perf_counter() - began

    return statistics.mean(scrape() for _ in range(12))
