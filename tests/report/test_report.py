import os
import shutil

import pytest
from playwright.sync_api import sync_playwright
from support import CONFIGS, SIR, write

import epi_cli

HOSTILE = "</title><script>document.title = 'ran'</script><img src=x>"


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("Chromium is not on PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.mark.parametrize(
    "command", ["simulate", "fit", "predict", "diagnose", "compare_variants", "optimize"]
)
@pytest.mark.slow
def test_the_page_shows_every_figure_with_no_error_and_no_request(browser, command):
    scenarios = {"scenarios": {HOSTILE: {}, "plain": {}}, "output": {"figures": "svg"}}
    config = {
        "simulate": write(SIR | scenarios),
        "compare_variants": CONFIGS / "variants.yaml",
        "optimize": CONFIGS / "shar_capacity.yaml",
    }.get(command, CONFIGS / "synthetic_outbreak_small.yaml")
    run = getattr(epi_cli, command)(config, [f'name="{HOSTILE}"'])
    page, complaints, requests = browser.new_page(viewport={"width": 390, "height": 800}), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (run.folder / "report.html").absolute().as_uri())
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(list((run.folder / "figures").iterdir())) > 0
    assert min(widths) > 300
    assert (complaints, [url for url in requests if not url.startswith("data:")]) == ([], [address])
    assert page.inner_text("h1") == HOSTILE
    assert page.locator(".answer p").first.bounding_box()["y"] < 300
    assert page.locator("figcaption").count() == len(widths)
    assert all(page.locator("figcaption").all_inner_texts())
    targets = page.evaluate("[...document.links].map(link => !!document.querySelector(link.hash))")
    assert all(targets)
    assert len(targets) > len(widths)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
