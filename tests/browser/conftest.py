import importlib.util
import os

import pytest

from benchmarks.report import chromium, find_chromium


# Playwright keeps an event loop running while it is open, which other folders' tests must not meet.
@pytest.fixture(scope="module")
def browser():
    needs = {
        "chromium on PATH (apt-get install chromium)": find_chromium(),
        "Playwright (pip install playwright)": importlib.util.find_spec("playwright"),
    }
    if missing := [name for name, found in needs.items() if not found]:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {' and '.join(missing)}")
    with chromium() as started:
        yield started


@pytest.fixture
def visit(browser, tmp_path):
    """Open a result's report. Any console message, error or request for anything else fails the test."""
    contexts, troubles = [], []

    def open_report(result, *, width=1100, **options):
        report = tmp_path / f"{len(contexts)}.html"
        result.to_html(report)
        contexts.append(
            browser.new_context(viewport={"width": width, "height": 800}, offline=True, **options)
        )
        page = contexts[-1].new_page()
        page.set_default_timeout(15_000)
        page.on("console", lambda message: troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("request", lambda request: request.url == report.as_uri() or troubles.append(request.url))
        page.goto(report.as_uri())
        return page

    yield open_report
    for context in contexts:
        context.close()
    assert troubles == []
