"""PNG, JPEG and BMP: one plane each."""

import struct
from pathlib import Path

import numpy as np

from neuron_monai.io.stacks.source import Box, Part, Source, check_holds, colours, damaged

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_PNG_START = b"\x89PNG\r\n\x1a\n"
_PNG_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
#: The colour between the three views of a trace's picture, and in the corner that they leave.
_GUTTER = (64, 64, 64)
_LARGEST_DRAWN = 2000


def open_picture(path: Path, part: Part) -> Source:
    """Read a picture's header."""
    with path.open("rb") as file:
        header = file.read(26)
    if len(header) == 26 and header.startswith(_PNG_START):
        return _open_png(path, header)
    if not header.startswith((b"\xff\xd8", b"BM")):
        raise damaged(path, "it does not begin like a PNG, a JPEG or a BMP")
    from PIL.BmpImagePlugin import BmpImageFile
    from PIL.JpegImagePlugin import JpegImageFile

    # Unlike `Image.open`, these take pictures as large as stitched slices are.
    absolute, kind = path.absolute(), BmpImageFile if header.startswith(b"BM") else JpegImageFile
    with kind(absolute) as image:
        (width, height), mode = image.size, image.mode
    check_holds(path, width * height // 8, path.stat().st_size, compressed=True)
    samples = 1 if mode in ("1", "L", "P") else 3

    def read(channel: int, box: Box) -> np.ndarray:
        with kind(absolute) as image:
            pixels = np.array(
                image if mode == "P" else image.convert("RGB" if samples > 1 else "L")
            )
        return pixels.reshape(1, height, width, -1)[(*box, channel)]

    shape, dtype = (samples, 1, height, width), np.dtype(np.uint8)
    return Source(str(kind.format), shape, dtype, read, paged=True, channel_names=colours(samples))


def is_trace_picture(path: Path) -> bool:
    """Whether a file is the PNG that `trace` draws of a tree, judged by its content."""
    from PIL.PngImagePlugin import PngImageFile

    try:
        with PngImageFile(path) as image:
            width, height = image.size
            if image.mode != "RGB" or not 900 < max(width, height) < _LARGEST_DRAWN:
                return False
            return image.getpixel((width - 1, height - 1)) == _GUTTER
    except (OSError, SyntaxError, ValueError):
        return False


def _open_png(path: Path, header: bytes) -> Source:
    absolute = path.absolute()
    width, height, bits, colour = struct.unpack(">IIBB", header[16:])
    samples = _PNG_SAMPLES[colour]
    check_holds(path, width * height * samples * bits // 8, path.stat().st_size, compressed=True)

    def read(channel: int, box: Box) -> np.ndarray:
        if colour == 3:
            from PIL import Image  # keeps the palette's indices, where libpng gives colours

            with Image.open(absolute) as image:
                pixels = np.array(image)
        else:
            from imagecodecs import png_decode

            pixels = png_decode(absolute.read_bytes())
        return pixels.reshape(1, height, width, -1)[(*box, channel)]

    return Source(
        "PNG",
        (samples, 1, height, width),
        np.dtype(np.uint16 if bits == 16 else np.uint8),
        read,
        paged=True,
        alpha=colour in (4, 6),
        channel_names=colours(samples),
    )
