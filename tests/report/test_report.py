import os
import shutil

import pytest
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.ft2font import FT2Font
from playwright.sync_api import sync_playwright
from support import CONFIGS, SIR, write

import epi_cli
from epi_cli.report.layout.fonts import fonts_for
from epi_cli.report.layout.tiles import Tile, Tiling

HOSTILE = "</title><script>document.title = 'ran'</script><img src=x>"
NATURAL_WIDTHS = """Promise.all([...document.querySelectorAll("image")].map(async picture => {
    const image = Object.assign(new Image(), {src: picture.href.baseVal});
    await image.decode();
    return image.naturalWidth;
}))"""
PIXELS_PER_INCH = """[...document.querySelectorAll(".tiles svg")].map(
    tile => tile.getBoundingClientRect().width / tile.viewBox.baseVal.width)"""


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
    widths = page.evaluate(NATURAL_WIDTHS)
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
    points = 9  # The size of a figure's text.
    assert min(page.evaluate(PIXELS_PER_INCH)) * points / 72 >= 9.4


def test_a_label_is_drawn_in_a_font_that_has_its_letters():
    if len(fonts_for(label := "封锁")) == 1:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("no font has Chinese")
    figure = epi_cli.simulate(SIR, {"scenarios": {label: {}, "إغلاق": {}}}, plots=False).figures[
        "trajectories"
    ]
    for text in figure.legends[0].get_texts():
        files = [findfont(FontProperties(family=[family])) for family in text.get_fontfamily()]
        known = set().union(*(FT2Font(file).get_charmap() for file in files))
        assert set(map(ord, text.get_text())) <= known


def test_a_figures_tiling_is_read_whatever_bytes_follow_it():
    tiling = Tiling(5.0, 4.0, [Tile(0, 0, 5, 1), Tile(0, 1, 5, 3)])
    assert Tiling.in_file(tiling.as_text().encode() + b"1]], ") == tiling
