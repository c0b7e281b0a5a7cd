"""Make docs/images/view.png from a simulated stack. Needs the napari extra and a display."""

import argparse
import os
import tempfile
from pathlib import Path

from PIL import Image

import neuron_monai as nm
from neuron_monai.proofreading.folders import Folder

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "view.png"
PIXEL_UM = 0.3


def screenshot(folder: Path, seed: int) -> Image.Image:
    """The window on a traced neuron, at the first place of its review."""
    from qtpy.QtTest import QTest

    from neuron_monai.napari_plugin.window import open_window

    cell = nm.simulate((40, 256, 352), seed=seed, soma=True)
    stack = folder / "simulated.tif"
    nm.write_stack(stack, cell.image, (PIXEL_UM * cell.z_ratio, PIXEL_UM, PIXEL_UM))
    cases = Folder(stack)
    editor = cases.editor()
    editor.trace()
    widget = open_window(cases, editor)
    viewer = widget.viewer
    viewer.window.resize(1400, 900)
    QTest.qWait(1000)
    widget.buttons["Next place"].click()
    viewer.reset_view()
    # The measures come after a delay, and the layout only after them.
    for _ in range(5):
        QTest.qWait(400)
    picture = viewer.screenshot(canvas_only=False, flash=False)
    viewer.close()
    return Image.fromarray(picture).convert("RGB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=PICTURE)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(XDG_STATE_HOME=folder, NAPARI_CONFIG=f"{folder}/settings.yaml")
        picture = screenshot(Path(folder), options.seed)
    options.output.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(options.output, optimize=True)
    print(f"wrote {options.output} ({options.output.stat().st_size // 1000} kB)")


if __name__ == "__main__":
    main()
