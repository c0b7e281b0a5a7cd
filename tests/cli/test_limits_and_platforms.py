import io
import os
import subprocess
import sys
import types

import pytest

from neuron_monai import NeuronError
from neuron_monai.cli.console import say
from neuron_monai.engine import work_folder
from neuron_monai.io import atomic_path

CAPPED = (
    "import resource; resource.setrlimit(resource.RLIMIT_AS, (8 << 30,) * 2);"
    "resource.setrlimit(resource.RLIMIT_CPU, (30, 30)); from neuron_monai.cli import main; main()"
)


def refusal(*arguments):
    """The one line with which a command gives up, under a cap on its memory and its time."""
    pytest.importorskip("resource")
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 2
    (line,) = (line for line in done.stderr.splitlines() if "after" not in line)
    return line


@pytest.mark.parametrize(
    ("places", "cause"),
    [([5, 6, 1e10], "node 3 of the file, at 1e+10, 5, 5"), ([0, 4e5] * 10, "limit is 5,000,000")],
)
def test_a_far_node_or_endless_cable_is_refused_at_once(places, cause, tmp_path):
    rows = (f"{i + 1} 3 {x} 5 5 1 {i or -1}\n" for i, x in enumerate(places))
    (tmp_path / "far.swc").write_text("".join(rows))
    assert cause in refusal("evaluate", tmp_path / "far.swc", tmp_path / "far.swc")


def test_an_empty_zarr_that_claims_too_many_voxels_is_refused_at_once(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.create_array(tmp_path / "a.zarr", shape=(10**6,) * 3, chunks=(64,) * 3, dtype="u1")
    assert "over the limit" in refusal(
        "trace", tmp_path / "a.zarr", "-o", tmp_path, "--model", "none"
    )


@pytest.mark.parametrize(("encoding", "unit"), [("cp1252", "µm"), ("ascii", "um")])
def test_a_console_that_lacks_a_letter_gets_its_code(encoding, unit, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", console)
    say("神.tif: 5 µm")
    assert console.buffer.getvalue().decode(encoding).strip() == rf"\u795e.tif: 5 {unit}"


def test_an_output_is_made_in_a_folder_with_ordinary_rights(tmp_path):
    """On Windows a file keeps the rights of the folder that it was made in."""
    (tmp_path / "usual").mkdir()
    with atomic_path(tmp_path / "a.txt") as temporary:
        temporary.touch()
        assert temporary.parent.stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_work_folder_is_locked_on_windows(tmp_path, monkeypatch):
    held = set()

    def locking(descriptor, mode, count):
        place = os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR)
        if place in held:
            raise PermissionError(13, "Permission denied")
        held.add(place)

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(work_folder, "sys", types.SimpleNamespace(platform="win32"))
    with work_folder.WorkFolder(tmp_path / "a.work", "0"):
        assert held
        with pytest.raises(NeuronError, match="another job"):
            work_folder.WorkFolder(tmp_path / "a.work", "0").__enter__()
