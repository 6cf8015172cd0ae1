"""The system's Chromium, driven by Playwright."""

from contextlib import closing, contextmanager

from playwright.sync_api import sync_playwright

from tests.support.needs import tool

# The browser's own services would otherwise look for other hosts.
_LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextmanager
def chromium():
    path = tool("chromium", "run .ci/browser")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=path, args=[_LOOPBACK_ONLY])) as browser,
    ):
        yield browser
