"""The installed Chromium, driven by Playwright."""

from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.support.broker import PATIENCE
from tests.support.tools import program

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
DESKTOP = {"viewport": {"width": 1280, "height": 900}}

# Names under .test lead to loopback, as a rebound name would. No other name leads anywhere.
_RESOLVER = "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextmanager
def chromium():
    executable = program("chromium")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=[_RESOLVER])
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def watched_page(browser, url, **options):
    """Fails on a script's error, a breach of the content policy, or a request to another place."""
    problems = []

    def on_request(request):
        if urlsplit(request.url)[:2] != urlsplit(url)[:2]:
            problems.append(f"request to {request.url}")

    def on_console(message):
        # Refusals and a stopped service are logged this way, and some tests want them.
        if message.type == "error" and "Failed to load resource" not in message.text:
            problems.append(message.text)

    with browser.new_context(**DESKTOP | options) as context:
        context.set_default_timeout(1000 * PATIENCE)
        context.on("request", on_request)
        context.on("console", on_console)
        context.on("weberror", lambda error: problems.append(error.error.stack))
        page = context.new_page()
        page.goto(url)
        try:
            yield page
        finally:
            assert problems == []


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def row_of(place, name):
    """The texts of a table's row, after its name."""
    first = place.get_by_role("cell", name=name, exact=True)
    return first.locator("xpath=following-sibling::td").all_inner_texts()


def pixels_of(canvas, colour):
    """How many of a canvas's pixels have the colour of this CSS variable."""
    return canvas.evaluate(
        """(canvas, name) => {
            const hex = getComputedStyle(canvas).getPropertyValue(name).trim();
            const wanted = [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));
            const { width, height } = canvas;
            const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
            let count = 0;
            for (let i = 0; i < data.length; i += 4) {
                count += data[i + 3] > 20 && wanted.every((c, k) => Math.abs(data[i + k] - c) < 12);
            }
            return count;
        }""",
        f"--{colour}",
    )


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth") > page.viewport_size["width"]
