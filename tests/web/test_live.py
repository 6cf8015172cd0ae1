"""One page that stays open in Chromium while a worker, `serve` and Kafka come and go."""

import json
import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from covstream.local.cluster import LIGHT_JVM
from tests.support.application import Application
from tests.support.broker import new_broker
from tests.support.fleet import in_sectors
from tests.support.serving import Server
from tests.support.snapshots import publish, with_count
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow


def test_it_follows_a_worker_from_nothing_through_an_incident_to_a_wide_stream(app, page):
    random = np.random.default_rng(0)

    def send(n, **astray):
        rows = random.normal(size=(n, 1)) + 0.2 * random.normal(size=(n, 4))
        app.send(b"pump", [dict(zip("abcd", row, strict=True)) | astray for row in rows.tolist()])

    def band_spans_two_points():
        send(1)  # the history samples snapshots, and may have passed over all but the last
        return re.match(r"M(\S+ ){3,}\S+Z", page.locator(".long-run .band").get_attribute("d"))

    with Server(app) as server:
        page.goto(server.url)
        expect(page.get_by_text("Start a worker with covstream run")).to_be_visible()
        app.start_worker(features="*", max_features=300, window="1h", anomaly_rate=0.01)
        expect(page.get_by_text("Send some rows")).to_be_visible(timeout=240_000)
        send(1000)
        expect(page.locator("h1")).to_have_text("The one stream is running normally")
        page.get_by_role("link", name="pump").click()
        expect(page.get_by_text("From all 1,000 rows")).to_be_visible()

        send(100, c=2.0)
        expect(page.get_by_role("heading", name="c is out of line")).to_be_visible()
        assert server.gauge("incident_open", stream="pump", feature="c") == 1
        send(300)
        expect(page.locator(".alarm")).to_have_count(0)
        wait_for(band_spans_two_points, "a band over time")
        page.get_by_role("link", name="c out of line").click()
        expect(page.get_by_role("row", name="c out of line")).to_contain_text("Recovered")
        seen = page.locator(".card", has_text="pump: c out of line").locator("td").nth(1)
        expect(seen).to_have_text("2")

        wide = in_sectors(300, n=20)
        app.send(b"wide", [{f"x{k:03}": x for k, x in enumerate(row)} for row in wide.tolist()])
        app.snapshot(b"wide", 20)
        page.goto(f"{server.url}/#/streams/wide")
        expect(page.get_by_text("300 features · 20 rows")).to_be_visible()
        watched = json.loads(app.command("watch", "wide", "--once", "--json").stdout)
        for snapshot in server.get("/streams/wide")[1], watched:
            np.testing.assert_allclose(snapshot["covariance"], np.cov(wide.T), atol=1e-12)


def test_it_says_when_kafka_or_serve_is_away_and_readiness_does_not_flap(page, tmp_path):
    notice = page.get_by_role("status")
    with new_broker(jvm_options=LIGHT_JVM) as broker:
        app = Application(broker.address, tmp_path)
        publish(app, "a", with_count("a", 2))
        with Server(app) as server:
            page.goto(server.ready().url)
            expect(page.locator("h1")).to_have_text("The one stream is live")
            broker.kill()
            expect(notice).to_contain_text("Kafka is not answering. The figures below are from")
            expect(page.get_by_role("link", name="a", exact=True)).to_be_visible()

            until = time.monotonic() + 6  # longer than the pause between a healthy reader's probes

            def stays_out():
                assert (server.get("/readyz")[0], server.get("/streams")[1]["current"]) == (
                    503,
                    False,
                )
                return time.monotonic() > until

            wait_for(stays_out, "the end of the watch")
            broker.start()
            expect(notice).to_be_empty()
            assert server.get("/readyz")[0] == 200
        expect(notice).to_contain_text("covstream serve is not answering")
        publish(app, "b", with_count("b", 2))
        with Server(app, f"--http-port={server.port}"):
            expect(page.locator("h1")).to_have_text("All 2 streams are live")
            expect(notice).to_be_empty()
