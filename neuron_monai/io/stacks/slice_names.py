"""What the names of a folder's images say: which are its slices, and their z, channel and time."""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from neuron_monai.io.files import visible
from neuron_monai.io.stacks.pictures import PICTURE_SUFFIXES

SLICE_SUFFIXES = (".tif", ".tiff", *PICTURE_SUFFIXES)

Z, CHANNEL, TIME, SCENE = "z", "channels", "time points", "scenes"
_WORDS = {
    Z: "z zs zpos zplane zslice zstep slice sl plane pl section sec depth layer focus",
    CHANNEL: "c ch chn chan channel kanal w wl wave wavelength lambda laser ex em cam camera "
    "color colour cy alexa af atto",
    TIME: "t tp tm tl time timepoint frame cycle sk day",
    SCENE: "s p m f x y xy pos position scene series tile field fov site well stage view roi",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_DYE = re.compile(
    r"dapi|hoechst|[em]?[gyrcb]fp|m?cherry|(td)?tomato|fitc|tritc|cy[0-9]|red|green|blue|dic|bf"
    r"|(alexa|af|atto)?[3-7][0-9][0-9](nm)?",
    re.IGNORECASE,
)
# Only a z or a length has decimals; any other dot parts two numbers.
_NUMBER = re.compile(r"(?:(?<=z)|(?<=z[_=]))[0-9]+\.[0-9]+|[0-9]+\.[0-9]+(?=_?[uµ]m)|[0-9]+", re.I)
_EXACT = (".tif", ".png")
_MOST_CHANNELS = 4
_WAVELENGTHS = range(340, 801)

Key = tuple[float, ...]


class _Counter(NamedTuple):
    """A number that varies among names: the `word` before it, what it counts, and its `values`."""

    word: str
    role: str | None
    values: tuple[float, ...]

    @property
    def distinct(self) -> int:
        return len(set(self.values))


@dataclass
class Layout:
    """A folder's slices, as `volumes[scene][time][channel]`: a list of files in z order.

    `notes` say what was assumed.
    """

    volumes: dict[Key, dict[Key, dict[Key, list[Path]]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def stacks(self) -> list[list[Path]]:
        """The files of every channel, time point and scene."""
        moments = (moment for scene in self.volumes.values() for moment in scene.values())
        return [files for moment in moments for files in moment.values()]


def images_in(folder: Path) -> list[Path]:
    """The files of a folder that could be slices, in natural order."""
    return [p for p in visible(folder) if p.suffix.lower() in SLICE_SUFFIXES and p.is_file()]


def slice_files(folder: Path) -> list[Path]:
    """The slices in a folder, in natural order."""
    images = images_in(folder)
    used = {file for files in lay_out(images).stacks for file in files}
    return [image for image in images if image in used]


def numbered_alike(files: list[Path]) -> bool:
    """Whether any two of the names differ only in numbers."""
    return len({_pattern(file) for file in files}) < len(files)


def lay_out(images: list[Path], keep_time: bool = False) -> Layout:
    """Arrange the largest set of images whose names differ only in numbers, and sets like it.

    Args:
        keep_time: whether time points stay so even if nothing else could be z.
    """
    series: dict[tuple[str, str], list[Path]] = defaultdict(list)
    for image in images:
        series[_pattern(image)].append(image)
    # Some microscopes save a JPEG preview beside every slice.
    largest = max(series.values(), key=lambda s: (len(s), _format(s[0]) in _EXACT), default=[])
    if len(largest) < 2:
        return _unnumbered(images)
    layout, joined = _numbered(largest, keep_time), Layout()
    depth, others = len(layout.stacks[0]), 0
    for number, files in enumerate(series.values()):
        if _format(files[0]) != _format(largest[0]) or len(files) < 2:
            continue
        part = layout if files is largest else _numbered(files, keep_time)
        # A dye's series that lacks a slice is still a channel, and will be refused as one.
        if len(part.stacks[0]) != depth and not _are_dyes([largest[0], files[0]]):
            continue
        others += part is not layout
        for scene, times in part.volumes.items():
            for time, channels in times.items():
                moment = joined.volumes.setdefault(scene, {}).setdefault(time, {})
                moment.update({(number, *key): found for key, found in channels.items()})
    joined.notes = layout.notes
    firsts = [
        files[0] for files in next(iter(next(iter(joined.volumes.values())).values())).values()
    ]
    if others and not _are_dyes(firsts):
        joined.notes.append(f"the series {', '.join(differences(firsts))} are taken as channels")
    return joined


def differences(files: list[Path]) -> list[str]:
    """The words in which names differ: `DAPI` and `GFP` for `a_DAPI_z0` and `a_GFP_z0`."""
    words = [re.split(r"[\W_]+", file.stem) for file in files]
    shared = set.intersection(*map(set, words))
    return [" ".join(word for word in name if word not in shared) for name in words]


def _are_dyes(files: list[Path]) -> bool:
    names = differences(files)
    return all(_DYE.fullmatch(re.sub(r"^(w|ch?)[0-9]+| ", "", name)) for name in names)


def _format(file: Path) -> str:
    return {".tiff": ".tif", ".jpeg": ".jpg"}.get(file.suffix.lower(), file.suffix.lower())


def _pattern(file: Path) -> tuple[str, str]:
    return _NUMBER.sub("0", file.stem.casefold()), _format(file)


def _unnumbered(images: list[Path]) -> Layout:
    """All images of the commonest format: channels if they are named for dyes, else slices."""
    formats = [_format(image) for image in images]
    commonest = max(dict.fromkeys(formats), key=formats.count, default=None)
    files = [image for image in images if _format(image) == commonest]
    if not files:
        return Layout()
    if len(files) > 1 and _are_dyes(files):
        return Layout({(): {(): {(number,): [file] for number, file in enumerate(files)}}})
    note = (
        f"its {len(files)} images are not numbered, and are taken as slices in the order of their "
        "names; if they are separate images, name the files"
    )
    return Layout({(): {(): {(): files}}}, [note] * (len(files) > 1))


def _numbered(files: list[Path], keep_time: bool) -> Layout:
    layout = Layout()
    counters = _settled(_counters(files), len(files), keep_time, layout.notes)

    def keys(row: int) -> list[Key]:
        roles = (SCENE, TIME, CHANNEL, Z)
        return [tuple(c.values[row] for c in counters if c.role == role) for role in roles]

    for row in sorted(range(len(files)), key=keys):
        scene, time, channel, _ = keys(row)
        moment = layout.volumes.setdefault(scene, {}).setdefault(time, {})
        moment.setdefault(channel, []).append(files[row])
    return layout


def _counters(files: list[Path]) -> list[_Counter]:
    """The numbers that vary. Of those that only ever change together, the most telling is kept."""
    texts = _NUMBER.split(files[0].stem)
    columns = zip(*(map(float, _NUMBER.findall(file.stem)) for file in files), strict=True)
    found = [_counter(*parts) for parts in zip(texts, texts[1:], columns, strict=False)]
    kept: list[_Counter] = []
    for counter in sorted(found, key=lambda c: (c.role != Z, c.role is None)):
        pairs = (len(set(zip(counter.values, other.values, strict=True))) for other in kept)
        twin = any(
            n == counter.distinct == other.distinct for n, other in zip(pairs, kept, strict=True)
        )
        if counter.distinct > 1 and not twin:
            kept.append(counter)
    return [counter for counter in found if any(counter is other for other in kept)]


def _counter(before: str, after: str, values: tuple[float, ...]) -> _Counter:
    letters = re.search(r"([A-Za-z]*)[ _=(.-]*$", before)
    word = letters[1] if letters else ""
    last = re.findall(r"[A-Z]?[a-z]+$|[A-Z]$|$", word)[0]
    role = _ROLES.get(word.lower()) or (_ROLES.get(last.lower()) if word != word.upper() else None)
    if re.match(r"_?nm", after) and all(value in _WAVELENGTHS for value in values):
        role = CHANNEL
    return _Counter(word, role, values)


def _settled(
    counters: list[_Counter], files: int, keep_time: bool, notes: list[str]
) -> list[_Counter]:
    """Give every counter a role, and say where that took a guess."""
    named = [counter for counter in counters if counter.role]
    bare = [counter for counter in counters if not counter.role]
    if not any(counter.role == Z for counter in named):
        if bare and not _tell_apart(named, files):
            if not _is_grid(bare):
                notes.append("its names hold several numbers, and are all taken as z in order")
                return named + [counter._replace(role=Z) for counter in bare]
            z = max(
                bare[::-1], key=lambda counter: (not _are_wavelengths(counter), counter.distinct)
            )
        else:
            free = [c for c in named if c.role != CHANNEL or c.distinct > _MOST_CHANNELS]
            free = [c for c in free if not (keep_time and c.role == TIME)]
            if not free:
                return named
            z = max(free[::-1], key=lambda counter: (counter.role != CHANNEL, counter.distinct))
            notes.append(f"its names have no z, so the number after {z.word!r} is taken as z")
        named = [counter for counter in named if counter is not z] + [z._replace(role=Z)]
        bare = [counter for counter in bare if counter is not z]
    for counter in sorted(bare, key=lambda counter: counter.distinct):
        # What is left once the others tell the files apart is a serial number or a clock.
        if _tell_apart(named, files):
            break
        taken = any(other.role == CHANNEL for other in named)
        few = counter.distinct <= _MOST_CHANNELS or _are_wavelengths(counter)
        role = CHANNEL if few and not taken and not keep_time else TIME
        named.append(counter._replace(role=role))
        low, high = min(counter.values), max(counter.values)
        notes.append(f"the number from {low:g} to {high:g} in its names is taken to count {role}")
    return named


def _tell_apart(counters: list[_Counter], files: int) -> bool:
    return len(set(zip(*(counter.values for counter in counters), strict=True))) == files


def _is_grid(counters: list[_Counter]) -> bool:
    """Whether most combinations of the numbers occur, as those of a clock's parts do not."""
    found = set(zip(*(counter.values for counter in counters), strict=True))
    return len(found) > 0.75 * math.prod(counter.distinct for counter in counters)


def _are_wavelengths(counter: _Counter) -> bool:
    values = sorted(set(counter.values))
    apart = min(b - a for a, b in pairwise(values))
    return len(values) <= 6 and apart >= 20 and all(value in _WAVELENGTHS for value in values)
