"""Each view of the page in Chromium, under a path prefix, on snapshots whose figures are known."""

import csv
import re
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect

from covstream.clock import now_ms
from tests.support.application import Application
from tests.support.fleet import anomaly, blame, fields_of, in_sectors, publish_all, publish_event
from tests.support.serving import Server

pytestmark = pytest.mark.slow

SENSORS = ["current", "flow", "speed"]
MARKUP = "<img src=x onerror=alert(1)> a/b?#%" + "long" * 20
ODD_FEATURES = ["=1+1", '"><script>alert(1)</script>', "温度, °C"]
STEADY = np.random.default_rng(0).normal(size=(400, 3)) @ [[1, 1, -1], [0, 1, 0], [0, 0, 2]]
BROKEN = STEADY.copy()
BROKEN[-100:, 1] *= -1
WIDE = in_sectors(300)
WIDE[:, 299] = WIDE[:, 0] + 0.01 * WIDE[:, 299]


@pytest.fixture(scope="module")
def site(broker, tmp_path_factory):
    """The page's address."""
    app, now = Application(broker.address, tmp_path_factory.mktemp("site")), now_ms()
    calm = fields_of(STEADY, "", SENSORS, recent=200, anomaly=anomaly())
    seen = {"current": now, "flow": now, "speed": now - 3_600_000}
    troubled = [
        fields_of(BROKEN, "pump-61", SENSORS, recent=100, anomaly=anomaly("flow", now - 60_000)),
        calm | {"stream": "pump-62", "last_seen": seen},
        calm | {"stream": MARKUP, "features": ODD_FEATURES},
        fields_of(WIDE, "wide", n=5000),
    ]
    publish_all(app, [*(calm | {"stream": f"pump-{k}"} for k in range(1, 61)), *troubled])
    publish_all(app, [calm | {"stream": "tank"}], timestamp=now - 10_800_000)
    past = {"since": now - 900_000, "blame": blame("current")}
    publish_event(app, "pump-7", "incident_opened", now - 890_000, **past)
    publish_event(app, "pump-7", "incident_closed", now - 600_000, reason="recovered", **past)
    with Server(app, "--path-prefix=/plant", "--silent-after=1h") as server:
        yield f"{server.ready().url}/plant"


def names(page):
    return page.locator("tbody td:nth-child(2)")


def shown(value):
    return f"{value:+.2f}".replace("-", "\N{MINUS SIGN}")


def colour_at(page, x, y):
    """Of the heat map, at these shares of its width and height."""
    return page.locator("canvas").evaluate(
        "(c, [x, y]) => [...c.getContext('2d').getImageData(x * c.width, y * c.height, 1, 1).data]",
        [x, y],
    )[:3]


def test_streams_come_worst_first_and_can_be_searched_sorted_and_paged(page, site):
    page.goto(site)
    expect(page.locator("h1")).to_have_text("3 of 65 streams need attention")
    assert names(page).all_inner_texts()[:6] == [
        "pump-61",
        "tank",
        "pump-62",
        MARKUP,
        "pump-1",
        "pump-2",
    ]
    wrong = page.locator("tbody td:nth-child(3)").all_inner_texts()
    assert [each.partition(" since")[0] for each in wrong[:4]] == [
        "flow is out of line",
        "No data for 3 h",
        "speed is silent",
        "",
    ]
    page.get_by_role("link", name="Next").click()
    expect(names(page)).to_have_count(15)
    page.get_by_role("link", name="Rows").click()
    expect(names(page).first).to_have_text("wide")
    page.get_by_role("searchbox").press_sequentially("P*-6?")
    expect(names(page)).to_have_text(["pump-60", "pump-61", "pump-62"])
    page.reload()
    expect(page.get_by_role("searchbox")).to_have_value("P*-6?")
    page.get_by_role("link", name="In an incident").click()
    expect(names(page)).to_have_text(["pump-61"])
    page.get_by_role("searchbox").fill("nothing")
    expect(page.get_by_text("No stream matches")).to_be_visible()


def test_the_keyboard_alone_gets_from_the_list_to_a_cell_and_its_pair(page, site):
    def tab_to(target):
        expect(target).to_be_visible()
        for _ in range(30):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail("Tab never gets there")

    page.goto(site)
    tab_to(page.get_by_role("link", name="pump-61"))
    page.keyboard.press("Enter")
    expect(page.locator(".alarm")).to_contain_text(re.compile("flow is out of line.*71.5.*64.25"))
    tab_to(page.get_by_role("link", name="Last 15 min"))
    page.keyboard.press("Enter")
    expect(page.get_by_text("From the 100 rows since")).to_be_visible()
    tab_to(page.locator("canvas"))
    for key in "ArrowRight", "ArrowRight":
        page.keyboard.press(key)
    r = np.corrcoef(BROKEN[-100:].T)[0, 2]
    tip = page.get_by_role("tooltip")
    expect(tip).to_contain_text(f"95% bounds: {shown(r - 0.1)} to {shown(r + 0.1)}100 rows")
    expect(tip).to_contain_text(f"current and speed{shown(r)}")
    page.keyboard.press("Enter")
    expect(page).to_have_url(f"{site}/#/streams/pump-61?scope=window&a=current&b=speed")
    expect(page.get_by_role("heading", name="current and speed")).to_be_visible()
    expect(page.locator("canvas")).to_be_focused()


def test_a_wide_matrix_shows_its_one_strong_pair_and_zooms_to_single_cells(page, site):
    page.goto(f"{site}/#/streams/wide?order=name")
    canvas = page.locator("canvas")
    size = canvas.bounding_box()
    box = page.locator(".box.chosen").bounding_box()
    x, y = box["x"] + box["width"] / 2 - size["x"], box["y"] + box["height"] / 2 - size["y"]
    red, _, blue = colour_at(page, x / size["width"], y / size["height"])
    assert red < 40 < 160 < blue
    for across in "75 of 300", "19 of 300":
        page.get_by_role("button", name="Zoom in").click()
        expect(page.get_by_text(across)).to_be_visible()
    canvas.click(position={"x": size["width"] / 2, "y": size["height"] / 4})
    page.wait_for_url(re.compile("&a="))
    i, j = map(int, re.findall(r"&[ab]=x(\d+)", page.url))
    expect(page.get_by_role("tooltip")).to_contain_text(shown(np.corrcoef(WIDE.T)[i, j]))
    page.get_by_label("First feature").fill("x0")
    page.get_by_label("Second feature").fill("x299")
    page.keyboard.press("Enter")
    expect(page.locator(".legend")).to_contain_text("All time +1.00")


def test_what_changed_marks_the_pairs_whose_bounds_are_apart(page, site):
    page.goto(f"{site}/#/changes")
    first = page.locator("tbody tr").first
    usual, recent = (shown(np.corrcoef(rows.T)[0, 1]) for rows in (BROKEN, BROKEN[-100:]))
    expect(first).to_contain_text(f"pump-61current and flow{usual}{recent}")
    expect(page.locator("tr:has(.changed) td:first-child")).to_have_text(["pump-61"] * 2)
    first.get_by_role("link").click()
    expect(page.get_by_text(re.compile("Lately they move.* against each other"))).to_be_visible()


def test_each_incident_has_an_address_and_its_values_against_those_expected(page, site):
    page.goto(f"{site}/#/incidents")
    expect(page.locator(".lane rect")).to_have_count(3)
    page.get_by_role("link", name="current out of line", exact=True).click()
    page.reload()
    detail = page.locator(".card", has_text="pump-7: current out of line")
    expect(detail).to_contain_text("for 5 min")
    expect(detail.locator("td")).to_have_text(["current", "71.5", "64.25", "▲ 7.3", "80%"])


@pytest.mark.parametrize("theme", ["light", "dark"])
def test_what_is_silent_is_grey_and_called_stale(page, site, theme):
    page.emulate_media(color_scheme=theme)
    page.goto(f"{site}/#/streams/pump-62?a=flow&b=speed")
    expect(page.get_by_text("speed has gone silent, so this is stale")).to_be_visible()
    silent, live = colour_at(page, 0.5, 0.97), colour_at(page, 0.5, 0.15)
    assert np.ptp(silent) < 15 < 60 < np.ptp(live)
    assert (np.mean(silent) > 128) == (theme == "light")
    page.goto(f"{site}/#/streams/tank")
    expect(page.get_by_text("No data has come for 3 h, so these figures are stale")).to_be_visible()
    page.goto(f"{site}/#/streams/absent")
    expect(page.get_by_text("There is no stream named absent")).to_be_visible()


def test_names_are_only_text_on_the_page_and_in_the_csv(page, site):
    page.goto(site)
    page.get_by_role("link", name=MARKUP).click()
    expect(page.locator("h1")).to_have_text(MARKUP)
    for feature in ODD_FEATURES:
        expect(page.get_by_role("cell", name=feature, exact=True)).to_be_visible()
    assert page.locator("main img, main script").count() == 0
    with page.expect_download() as download:
        page.get_by_role("link", name="correlations").click()
    head, *rows = csv.reader(download.value.path().read_text("utf-8-sig").splitlines())
    assert head[1:] == [row[0] for row in rows] == [ODD_FEATURES[1], "'=1+1", ODD_FEATURES[2]]
    figures = np.array([row[1:] for row in rows], float)
    np.testing.assert_allclose(figures, np.corrcoef(STEADY[:, [1, 0, 2]].T), rtol=1e-14)


def test_the_policy_allows_only_the_pages_own_files(site):
    with urllib.request.urlopen(site) as reply:
        policy = reply.headers["Content-Security-Policy"]
    rules = dict(rule.split(" ", 1) for rule in policy.split("; "))
    assert rules.pop("require-trusted-types-for") == "'script'"
    assert rules["default-src"] == "'none'"
    assert set(rules.values()) == {"'none'", "'self'"}


def test_every_view_fits_a_phone(page, site):
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(site)
    odd = page.get_by_role("link", name=MARKUP).get_attribute("href")
    for view in "#/streams", odd, "#/changes", "#/streams/pump-61", "#/incidents", "#/streams/wide":
        page.goto(f"{site}/{view}")
        page.reload()
        expect(page.locator("h1")).to_be_visible()
        too_wide = page.locator("html, .card").evaluate_all(
            "all => all.filter(e => e.scrollWidth > e.clientWidth).map(e => e.textContent)"
        )
        assert not too_wide, view
