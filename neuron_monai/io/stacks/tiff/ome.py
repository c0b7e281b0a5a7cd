"""The OME-XML of a TIFF, which may be in another file."""

from pathlib import Path
from xml.etree import ElementTree

import tifffile


def metadata_file(xml: str | None, path: Path) -> Path | None:
    """The file beside `path` that holds the OME-XML, if `xml` only points to it."""
    if "BinaryOnly" not in (xml or ""):
        return None
    name = tifffile.xml2dict(xml or "")["OME"]["BinaryOnly"]["MetadataFile"]
    return path.with_name(str(name).replace("\\", "/").rsplit("/", 1)[-1])


def first_tiff(companion: Path) -> Path:
    """The first of the TIFF files that a `.companion.ome` file describes."""
    named = ElementTree.parse(companion).find(".//{*}UUID[@FileName]")
    if named is None:
        raise ValueError("it names no TIFF file")
    return companion.with_name(Path(named.attrib["FileName"]).name)


def images(xml: str | None) -> list[ElementTree.Element]:
    """The `Image` elements, one for each scene."""
    try:
        return ElementTree.fromstring(xml or "").findall("{*}Image")
    except ElementTree.ParseError:
        return []
