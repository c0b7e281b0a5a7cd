"""The quick picture and the figure for a paper."""

import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image, ImageDraw

from neuron_monai import Tree, measure, write_report, write_stack, write_swc
from neuron_monai.io.stacks.pictures import is_trace_picture
from neuron_monai.report.picture import write_picture

SVG = "{http://www.w3.org/2000/svg}"
YELLOW = (240, 228, 66)


@pytest.fixture
def forest(y_tree):
    """A short tree, a speck and then the Y, in voxels of 0.5 µm."""
    lesser = Tree.build([[10, 70, 5], [60, 70, 5], [5, 5, 5], [6, 5, 5]], [-1, 0, -1, 2])
    whole = Tree.concatenate([lesser, y_tree])
    return replace(whole, spacing=(1, 0.5, 0.5), header={"source": "cell é.tif"})


@pytest.fixture
def picture(tmp_path, monkeypatch):
    """The pixels of a quick picture, and the place of each text in it."""
    texts, write = {}, ImageDraw.ImageDraw.text

    def note(pen, xy, text, *args, **options):
        texts[text] = xy
        write(pen, xy, text, *args, **options)

    monkeypatch.setattr(ImageDraw.ImageDraw, "text", note)

    def picture(image, tree):
        views = [image.max(axis) for axis in range(3)]
        write_picture(views, image.shape, tree, tmp_path / "a.png", 2.0)
        return np.array(Image.open(tmp_path / "a.png").convert("RGB"), int), texts

    return picture


def test_the_picture_has_its_name_a_true_scale_bar_and_the_tables_numbers(
    picture, forest, image_of
):
    pixels, texts = picture(image_of(forest), forest)
    assert set(texts) == {"cell é.tif", "10 µm", "1", "3"}
    per_voxel = 900 / 120
    assert (pixels[-19, int(texts["10 µm"][0]) :] == 255).all(axis=1).sum() == 20 * per_voxel
    assert max(measure(forest), key=lambda row: row["length"])["tree"] == 3
    assert np.divide(texts["3"], per_voxel) == pytest.approx((10, 40), abs=4)


def test_lines_have_a_dark_edge_on_saturated_fibres(picture, y_tree):
    image = np.full((12, 80, 120), 255, np.uint8)
    image[:, :10] = 0
    pixels, _ = picture(image, y_tree)
    across = pixels[295:313, 300]
    assert np.abs(across - YELLOW).max(axis=1).min() < 30
    assert across[0].min() > 200 and across.max(axis=1).min() < 140


def test_a_2d_image_gets_one_view_and_an_empty_trace_a_picture(picture, tmp_path):
    pixels, texts = picture(np.zeros((1, 80, 120), np.uint8), Tree.empty())
    assert pixels.shape[0] < 650 and is_trace_picture(tmp_path / "a.png")
    assert set(texts) == {"a", "20 voxels"}


def test_the_quick_picture_does_not_load_matplotlib():
    program = (
        "import sys; from neuron_monai.report import picture; "
        "assert 'DejaVu' in picture._font('µ').getname()[0] and 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_svg_figure_has_text_vectors_and_a_true_scale_bar(cli, forest, image_of, tmp_path):
    write_stack(stack := tmp_path / "$a_$ & é.tif", image_of(forest))
    write_swc(replace(forest, header={}), tmp_path / "a.swc")
    assert cli("report", stack, tmp_path / "a.swc", "-o", tmp_path / "a.svg").exit_code == 0
    figure = ElementTree.parse(tmp_path / "a.svg")
    assert {stack.name, "10 µm", "1", "3"} <= {text.text for text in figure.iter(f"{SVG}text")}
    assert len(list(figure.iter(f"{SVG}image"))) == 3

    def width(name):
        path = figure.find(f".//*[@id='{name}']/{SVG}path").get("d")
        return np.ptp([float(x) for x in re.findall(r"[ML] (\S+)", path)])

    assert width("xy-tree-1") / width("scale-bar") == pytest.approx(25 / 10, rel=1e-3)
    assert width("xz-tree-3") == pytest.approx(2 * width("xy-tree-1"), rel=1e-3)


def test_in_a_figure_the_trace_lies_on_its_fibre(y_tree, image_of, tmp_path):
    flat = image_of(y_tree).max(axis=0, keepdims=True)
    write_report(flat, Tree.empty(), tmp_path / "bare.png")
    write_report(flat, y_tree, tmp_path / "traced.png")
    bare, traced = (
        np.array(Image.open(tmp_path / name).convert("RGB"), int)
        for name in ("bare.png", "traced.png")
    )
    line = np.abs(traced - YELLOW).max(axis=2) < 20
    assert line.sum() > 1000 and np.quantile(bare[line], 0.02) > 150


def test_a_folder_gives_a_pdf_for_each_and_a_wrong_format_is_refused(
    cli, y_tree, image_of, tmp_path
):
    write_stack(tmp_path / "stacks/a.tif", image_of(y_tree))
    write_swc(y_tree, tmp_path / "traces/a.swc")
    assert cli("report", tmp_path / "stacks", tmp_path / "traces", "--format", "pdf").exit_code == 0
    # Type 3 fonts, matplotlib's default, cannot be edited.
    assert b"/FontFile2" in (tmp_path / "traces/a_figure.pdf").read_bytes()
    files = (tmp_path / "stacks/a.tif", tmp_path / "traces/a.swc")
    for options in (("-o", tmp_path / "a.jpg"), ("-o", tmp_path / "a.svg", "--format", "pdf")):
        assert cli("report", *files, *options).exit_code == 2
