"""The work folder, in which a job keeps its finished blocks so that it can be resumed.

    job.json                       the format's version
    running-TOKEN                  there while the job is; its workers stop when it goes
    copy-INPUT/Z.raw               the stack decompressed, if it had to be
    blocks-RECIPE-INPUT/N/I.npy    the result of block I
    store-RECIPE/                  an OME-Zarr map that grows; a block's file is then only a mark

INPUT is the fingerprint of the stack, and RECIPE that of all else that decides a block.
"""

import contextlib
import json
import os
import shutil
import struct
import sys
import uuid
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from neuron_monai.errors import NeuronError, NeuronWarning

#: Format 2 has two more measures in each voxel of evidence. A job of format 1 is still resumed.
FORMAT = 2
_FIRST, _HEAD = (json.dumps({"neuron_monai_work_format": n}).encode() for n in (1, FORMAT))
_LOCKED_BYTE = 1 << 20
# The checksum of the voxels that were read, and how many of the core's were no numbers.
_TRAILER = struct.Struct("<Iq")


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all, even if the machine stops."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise NeuronError(
            f"{path}: cannot be written ({error.strerror or error}); "
            "free some space or choose another --work-dir, and run the command again"
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def holds_first_format(folder: Path) -> bool:
    """Whether a folder holds finished blocks of a job of format 1."""
    try:
        return (folder / "job.json").read_bytes() == _FIRST and any(folder.glob("blocks-*/*/*.npy"))
    except OSError:
        return False


def check_running(marker: Path) -> None:
    """Stop a worker whose job has ended, or that does not share the job's files."""
    if not marker.exists():
        raise NeuronError(
            f"{marker.parent}: a worker cannot see this job's work folder; "
            "give --work-dir a folder that all machines share"
        )


@dataclass(frozen=True)
class Results:
    """The finished blocks in `folder`, each a series of arrays.

    `earlier` folders hold blocks made in the same way from an earlier state of the stack's files.
    """

    folder: Path
    earlier: tuple[Path, ...]
    marker: Path

    def path(self, index: int) -> Path:
        """Where a block's file is, once it is finished."""
        return self.folder / str(index // 1000) / f"{index}.npy"

    def save(self, index: int, arrays: Sequence[np.ndarray], checksum: int, invalid: int) -> None:
        """Keep a block."""
        self.path(index).parent.mkdir(exist_ok=True)
        with new_file(self.path(index)) as file:
            for array in arrays:
                np.save(file, array)
            file.write(_TRAILER.pack(checksum, invalid))

    def adopt(self, index: int, checksum: int) -> bool:
        """Take over an earlier result, if it was made from the very same voxels."""
        path = self.path(index)
        for folder in self.earlier:
            old = folder / path.relative_to(self.folder)
            if old.exists() and _trailer(old)[0] == checksum:
                path.parent.mkdir(exist_ok=True)
                os.replace(old, path)
                return True
        return False

    def forget_earlier(self, index: int) -> None:
        """Drop a block's earlier results, so that none is adopted."""
        for folder in self.earlier:
            (folder / self.path(index).relative_to(self.folder)).unlink(missing_ok=True)

    def invalid(self, index: int) -> int:
        """How many of a block's voxels were NaN or infinite."""
        return _trailer(self.path(index))[1]

    def load(self, index: int) -> list[np.ndarray]:
        """A block's arrays."""
        path, arrays = self.path(index), []
        try:
            with path.open("rb") as file:
                while file.tell() != path.stat().st_size - _TRAILER.size:
                    arrays.append(np.load(file))
        except (ValueError, EOFError) as error:
            path.unlink()
            raise NeuronError(f"{path}: this block was damaged; run the command again") from error
        return arrays


def _trailer(path: Path) -> tuple[int, int]:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TRAILER.size, 0))
        return _TRAILER.unpack(file.read().ljust(_TRAILER.size))


class WorkFolder:
    """A folder that is one job's own while it is open. It goes when the job succeeds.

    Args:
        stamp: the fingerprint of the input.
    """

    def __init__(self, path: Path, stamp: str) -> None:
        self.path, self._stamp = path.absolute(), stamp
        self.marker = self.path / f"running-{uuid.uuid4().hex}"

    def __enter__(self) -> "WorkFolder":
        head = self.path / "job.json"
        self.path.mkdir(parents=True, exist_ok=True)
        if not head.exists() and any(self.path.iterdir()):
            raise NeuronError(f"{self.path}: is no work folder; move it, or pass --work-dir")
        self._head = head.open("a+b", buffering=0)
        if not _lock(self._head):
            self._head.close()
            raise NeuronError(f"{self.path}: another job is using it; wait, or pass --work-dir")
        self._head.seek(0)
        if self._head.read() != _HEAD and not holds_first_format(self.path):
            if self._clear("blocks-*", "copy-*"):
                self._warn("it was left by another version, so the job starts again")
            self._head.truncate(0)
            self._head.write(_HEAD)
        self._clear("running-*")
        self._clear("copy-*", but=f"copy-{self._stamp}")
        self.marker.touch()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self.marker.unlink(missing_ok=True)
        finished = (*self.path.glob("copy-*/0.raw"), next(self.path.glob("*/*/*.npy"), None))
        spent = kind is None or not any(finished)
        if spent:
            # job.json goes last, so that a folder left half removed is still known for ours.
            self._clear("blocks-*", "copy-*")
        self._head.close()
        if spent:
            shutil.rmtree(self.path, ignore_errors=True)

    def copy_folder(self) -> Path:
        """The folder for a decompressed copy of the input."""
        folder = self.path / f"copy-{self._stamp}"
        folder.mkdir(exist_ok=True)
        return folder

    def store(self, recipe: str) -> Path:
        """Where the blocks made by `recipe` write their map. If it has gone, none is done."""
        path = self.path / f"store-{recipe}"
        self._clear("store-*", but=path.name)
        if not path.exists():
            self._clear(f"blocks-{recipe}-*")
        return path

    def results(self, recipe: str) -> Results:
        """The blocks made by `recipe`, a fingerprint. Those of any other are removed."""
        if self._clear("blocks-*", but=f"blocks-{recipe}-"):
            self._warn("the stack, the model or an option has changed, so the job starts again")
        folder = self.path / f"blocks-{recipe}-{self._stamp}"
        earlier = tuple(sorted(set(self.path.glob("blocks-*")) - {folder}))
        if earlier and not folder.exists():
            self._warn("the stack has changed, so only blocks whose voxels are the same are kept")
        folder.mkdir(exist_ok=True)
        return Results(folder, earlier, self.marker)

    def _clear(self, *patterns: str, but: str = "/") -> bool:
        found = [path for pattern in patterns for path in self.path.glob(pattern)]
        found = [path for path in found if not path.name.startswith(but)]
        for path in found:
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()
        return bool(found)

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.path}: {message}", NeuronWarning, stacklevel=2)


def _lock(file: BinaryIO) -> bool:
    """Claim a file until it is closed or this process dies. Not every file system can."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # Windows also bars others from reading a locked byte, so it lies past the file's end.
            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(
            error, PermissionError if sys.platform == "win32" else BlockingIOError
        )
    return True
