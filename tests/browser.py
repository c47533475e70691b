"""The system's Chromium, for tests marked `browser`. Import the fixtures that a test module uses."""

import contextlib
import os
import shutil

import pytest


@contextlib.contextmanager
def chromium():
    """A headless browser. Without one a test is skipped, except in CI, where that would hide a fault."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs `chromium` on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path)
        try:
            yield launched
        finally:
            launched.close()


@pytest.fixture(scope="module")
def browser():
    """One for a module: Playwright holds the thread's event loop for as long as it runs."""
    with chromium() as launched:
        yield launched


@contextlib.contextmanager
def opened(browser, path, width=1280, height=900):
    """A page showing a file or a URL. It fails if that asks for more, opens a dialog or logs an error."""
    page = browser.new_page(viewport={"width": width, "height": height})
    address, faults = path if isinstance(path, str) else path.resolve().as_uri(), []
    page.route(
        lambda url: not url.startswith(address),
        lambda route: (faults.append(route.request.url), route.abort()),
    )
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    try:
        page.goto(address)
        yield page
    finally:
        page.close()
    assert not faults, faults
