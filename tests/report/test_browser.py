"""The pages in headless Chromium, opened from files."""

import io
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from neuron_monai import Tree
from neuron_monai.io import write_stack, write_swc
from neuron_monai.report import write_index, write_report

NAME = "<img src=x onerror=alert(1)> é #1.tif"
COMMENT = "</pre></script><script>alert(2)</script>"
YELLOW, BLUE, VERMILION = (240, 228, 66), (86, 180, 233), (213, 94, 0)


@pytest.fixture(scope="module")
def visit():
    """Open a file; afterwards, no error, dialogue or request for another file may have come."""
    api = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is absent")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--enable-unsafe-swiftshader"]
        )

        @contextmanager
        def visit(path):
            page, faults = browser.new_page(viewport={"width": 1100, "height": 800}), []
            page.set_default_timeout(120_000)  # WebGL in software is slow on a busy machine
            local = (path.as_uri(), "data:", "blob:")
            page.on("console", lambda m: m.type == "error" and faults.append(m.text))
            page.on("pageerror", lambda error: faults.append(error))
            page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
            page.on("request", lambda r: r.url.startswith(local) or faults.append(r.url))
            page.goto(path.as_uri())
            yield page
            page.close()
            assert faults == []

        yield visit
        browser.close()


@pytest.fixture(scope="module")
def summary(y_tree, image_of, tmp_path_factory):
    """A trace that bridges a gap at x = 40, lacks one arm and has one too many."""
    folder = tmp_path_factory.mktemp("report")
    image = image_of(y_tree, lambda x, y, z: abs(x - 40) > 5)
    write_stack(folder / NAME, image, (2, 0.5, 0.5))
    traced = Tree.build([*y_tree.xyz[:3], [10, 64, 5]], [-1, 0, 1, 0])
    traced = replace(traced, comments=(COMMENT,))
    return write_report(folder / NAME, traced, folder / f"{NAME}.html", reference=y_tree)


@pytest.fixture(scope="module")
def opened(visit, summary):
    with visit(summary.page) as page:
        page.wait_for_selector("body[data-ready]")
        yield page


@pytest.fixture
def page(opened):
    opened.click("#zoom-all")
    return opened


def shot(page, panel):
    return np.array(Image.open(io.BytesIO(page.locator(panel).screenshot())).convert("RGB"), int)


def shows(pixels, colour):
    return (np.abs(pixels - colour).max(-1) < 40).sum() > 10


def ranges(page, plane):
    return np.array(page.evaluate(f"[{plane}.layout.xaxis.range, {plane}.layout.yaxis.range]"))


def drag(page, panel):
    box = page.locator(panel).bounding_box()
    page.mouse.move(box["x"] + 150, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 210, box["y"] + 100, steps=3)
    page.mouse.up()


def test_names_and_comments_stay_text(page):
    assert page.title() == page.inner_text("h1") == NAME
    assert page.text_content("pre") == COMMENT


def test_each_switch_hides_its_colour(page):
    assert all(shows(shot(page, "#xy"), colour) for colour in (YELLOW, BLUE, VERMILION))
    page.uncheck("#show-trace")
    page.uncheck("#show-extra")
    pixels = shot(page, "#projections")
    assert [shows(pixels, colour) for colour in (YELLOW, BLUE, VERMILION)] == [False, True, False]
    page.check("#show-trace")
    page.check("#show-extra")


def test_the_image_lies_under_its_coordinates_in_every_plane(page):
    on, off = {"x": 102, "y": 64, "z": 5}, {"x": 102, "y": 76, "z": 10}
    page.uncheck("#show-missed")
    page.uncheck("#show-trace")
    for plane in ("xy", "xz", "zy"):
        pixels, (low, high) = shot(page, f"#{plane}"), ranges(page, plane).T
        for point, bright in ((on, True), (off, False)):
            across, up = ([point[axis] for axis in plane] - low) / (high - low)
            value = pixels[int((1 - up) * pixels.shape[0]), int(across * pixels.shape[1])]
            assert (value.min() > 128) == bright
    page.check("#show-missed")
    page.check("#show-trace")


def test_lowering_white_brightens_the_image(page):
    before, level = shot(page, "#xy").mean(), page.input_value("#white")
    page.fill("#white", "30")
    page.wait_for_function("xy.querySelector('image').href.baseVal == xy.layout.images[0].source")
    assert shot(page, "#xy").mean() > 1.5 * before
    page.fill("#white", level)


def test_zoom_and_pan_move_all_planes_and_the_scale_bar_stays_true(page):
    whole = ranges(page, "xy")
    page.click("#zoom-in")
    assert np.diff(ranges(page, "xy")) == pytest.approx(np.diff(whole) / 1.5)
    drag(page, "#xy")
    page.wait_for_function("xz.layout.xaxis.range[0] + xz.layout.xaxis.range[1] < 110")
    page.mouse.wheel(0, -300)
    narrower = f"xz.layout.xaxis.range[1] - xz.layout.xaxis.range[0] < {np.ptp(whole[0]) / 1.55}"
    page.wait_for_function(narrower)
    assert ranges(page, "xz")[0] == pytest.approx(ranges(page, "xy")[0])
    length, unit = page.inner_text("#scale").split()
    bar, panel = (page.locator(part).bounding_box()["width"] for part in ("#scale i", "#xy"))
    assert unit == "µm"
    assert bar / panel * np.ptp(ranges(page, "xy")[0]) * 0.5 == pytest.approx(float(length), 0.02)


def test_a_place_zooms_to_itself(page):
    whole = np.ptp(ranges(page, "xy")[0])
    page.get_by_role("button", name="Bridged gap").click()
    assert ranges(page, "xy").mean(1) == pytest.approx((40, 40), abs=1)
    assert ranges(page, "zy").mean(1) == pytest.approx((5, 40), abs=1)
    assert np.ptp(ranges(page, "xy")[0]) < whole
    captions = page.locator(".slices:visible figcaption").all_inner_texts()
    assert captions == [f"z = {z}" for z in range(2, 9)]


def test_the_3d_view_is_drawn_and_turns(page):
    assert shows(shot(page, "#solid"), BLUE)
    eye = page.evaluate("solid.layout.scene.camera.eye.x")
    turned = f"Math.abs(solid.layout.scene.camera.eye.x - {eye}) > 0.05"
    # Plotly can miss the first drag after a redraw.
    for _ in range(4):
        if not page.evaluate(turned):
            drag(page, "#solid")
            page.wait_for_timeout(500)
    page.wait_for_function(turned)


def test_an_empty_trace_of_a_blank_stack_still_gives_a_page(visit, tmp_path):
    write_report(np.zeros((4, 30, 20), np.uint8), Tree.empty(), tmp_path / "a.html")
    with visit(tmp_path / "a.html") as page:
        page.wait_for_selector("body[data-ready]")
        assert "The trace is empty" in page.inner_text("aside")


def test_the_index_shows_a_thumbnail_and_figures_and_links_to_the_report(visit, summary):
    write_index([summary], index := summary.page.with_name("index.html"))
    with visit(index) as page:
        assert page.locator("td.name").first.inner_text() == NAME and "67.0 µm" in page.inner_text(
            "#stacks"
        )
        assert page.evaluate("document.images[0].naturalWidth") == 240
        assert page.evaluate("document.links[0].href") == summary.page.as_uri()


def test_trees_are_coloured_hidden_and_saved_on_the_page_of_a_2d_image(
    visit, cli, y_tree, image_of, tmp_path
):
    forest = Tree.concatenate([Tree.build([[10, 70, 5], [60, 70, 5]], [-1, 0]), y_tree])
    image = image_of(forest).max(axis=0, keepdims=True)
    confidence = np.array([1, 0.2, 1, 0.2, 0.2, 0.2])
    write_swc(
        replace(forest, xyz=forest.xyz * (1, 1, 0), confidence=confidence), tmp_path / "a.swc"
    )
    write_report(image, tmp_path / "a.swc", tmp_path / "a.html")
    cli("measure", tmp_path / "a.swc", "-o", tmp_path / "cells.csv")
    with visit(tmp_path / "a.html") as page:
        page.wait_for_selector("body[data-ready]")

        def colours():
            pixels = shot(page, "#xy")[30:]  # below the key
            return [shows(pixels, colour) for colour in (YELLOW, BLUE, VERMILION)]

        assert page.locator("#xz, #solid").count() == 0
        assert colours() == [True, True, False]
        page.uncheck("[data-tree='2']")
        assert colours() == [False, True, False]
        assert page.evaluate("sholl.data.map((curve) => curve.name)") == ["tree 1"]
        page.select_option("#colour-by", "confidence")
        assert colours() == [False, False, True]
        with page.expect_download() as saving:
            page.get_by_role("link", name="cells.csv").click()
        assert saving.value.path().read_bytes() == (tmp_path / "cells.csv").read_bytes()


def test_the_index_sorts_its_cells_by_value_and_draws_each_profile(visit, y_tree, tmp_path):
    blank = np.zeros((12, 80, 120), np.uint8)
    summaries = [
        write_report(blank, y_tree, tmp_path / f"{name}.html", voxel_size=(size, size, 1))
        for name, size in (("a", 1), ("b", 10), ("c", 0.5))
    ]
    write_index(summaries, tmp_path / "index.html")
    with visit(tmp_path / "index.html") as page:
        assert page.locator(".profiles .curve").count() == 3
        for expected in (["1,600.0", "160.0", "80.0"], ["80.0", "160.0", "1,600.0"]):
            page.locator("#cells").get_by_role("button", name="Length").click()
            assert page.locator("#cells td:nth-child(4)").all_inner_texts() == expected
