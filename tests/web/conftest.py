import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """A test fails if a script does, if the policy is breached, or if another host is asked."""
    page, faults = browser.new_page(timezone_id="UTC"), []
    page.on("pageerror", lambda error: faults.append(error.stack))

    def note(line):
        if line.type == "error" and not line.text.startswith("Failed to load"):  # as in an outage
            faults.append(line.text)

    page.on("console", note)
    page.on("request", lambda sent: "//127.0.0.1:" in sent.url or faults.append(sent.url))
    yield page
    page.close()
    assert not faults
