"""Make docs/images/report.png from a simulated stack. Needs Playwright and `chromium`."""

import argparse
import io
import shutil
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import neuron_monai as nm
from neuron_monai.report import write_report

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "report.png"
PIXEL_UM = 0.3


def make_report(folder: Path, seed: int) -> Path:
    """Simulate a neuron, trace it with the default model, and report on it."""
    cell = nm.simulate((40, 256, 352), seed=seed, soma=True)
    stack = folder / "simulated.tif"
    nm.write_stack(stack, cell.image, (PIXEL_UM * cell.z_ratio, PIXEL_UM, PIXEL_UM))
    return write_report(stack, nm.trace(stack), folder / "report.html").page


def screenshot(report: Path) -> Image.Image:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        page.set_default_timeout(180_000)
        page.goto(report.as_uri())
        page.wait_for_selector("body[data-ready]")
        for place in page.locator("#places button").all()[:1]:
            place.click()
            page.click("#zoom-all")
        return Image.open(io.BytesIO(page.screenshot())).convert("RGB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=PICTURE)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        picture = screenshot(make_report(Path(folder), options.seed))
    options.output.parent.mkdir(parents=True, exist_ok=True)
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(options.output, optimize=True)
    print(f"wrote {options.output} ({options.output.stat().st_size // 1000} kB)")


if __name__ == "__main__":
    main()
