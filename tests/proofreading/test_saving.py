from dataclasses import replace

import numpy as np
import pytest
import tifffile

import neuron_monai as nm
from neuron_monai.proofreading.autosave import Autosave
from neuron_monai.proofreading.folders import Folder, corrected

TRUNK = [(10, 40, 6), (90, 40, 6)]
UP, DOWN = [(30, 40, 6), (30, 10, 6)], [(60, 40, 6), (60, 70, 6)]
OTHER = [(70, 10, 6), (90, 10, 6)]
SPACING = (2.0, 0.5, 0.5)


@pytest.fixture
def files(tmp_path, tubes, cable):
    """A stack, and its trace in micrometres as another tool writes it: with no header."""
    stack, swc = tmp_path / "cell.tif", tmp_path / "cell.swc"
    nm.write_stack(stack, tubes(TRUNK, UP, DOWN, OTHER), SPACING)
    tree = cable(TRUNK, UP, DOWN, OTHER)
    tree = replace(tree, spacing=SPACING, type=tree.type + 4, radius=np.linspace(1, 2, len(tree)))
    nm.write_swc(tree, swc, "um")
    swc.write_text("".join(row for row in swc.read_text().splitlines(True) if row[0] != "#"))
    return stack, swc


def opened(stack, swc):
    return nm.Editor(stack, swc, model="hessian")


pytestmark = pytest.mark.filterwarnings("ignore:.*states no units")


def test_an_swc_keeps_its_units_types_and_radii(files):
    before, editor = nm.read_swc(files[1]), opened(*files)
    editor.keep_only(TRUNK[0])
    after = nm.read_swc(editor.save())
    assert after.units == "um" and not editor.modified
    for name in ("xyz", "radius", "type"):
        assert getattr(after, name) == pytest.approx(getattr(before.split()[0], name), abs=1e-4)
    assert not files[1].with_suffix(".deleted.swc").exists()


def test_deleted_cable_accumulates_over_sessions_until_it_is_traced_again(files):
    def deleted():
        return nm.read_swc(files[1].with_suffix(".deleted.swc"))

    for branch, length in ((UP, 14), (DOWN, 28)):
        editor = opened(*files)
        editor.delete_branch(branch[1])
        editor.save()
        editor.save()
        assert deleted().length == pytest.approx(length, abs=0.6)
    assert deleted().units == "um" and deleted().header["deleted_cable"] == "1"
    editor.trace()
    assert editor.snap((30, 20, 6)) is None and editor.snap(TRUNK[0]) is not None
    editor.connect(*UP)
    editor.save()
    assert deleted().length == pytest.approx(14, abs=1.5)


def test_a_file_that_was_not_opened_or_has_changed_is_not_replaced_unasked(files, tmp_path):
    editor = opened(*files)
    for path in (tmp_path / "other.swc", files[1]):
        path.write_text("1 1 0 0 0 1 -1\n")
        with pytest.raises(nm.NeuronError, match="already exists"):
            editor.save(path)
        assert len(nm.read_swc(path)) == 1
    assert len(nm.read_swc(editor.save(overwrite=True))) == len(editor.tree)


def test_unsaved_edits_are_offered_again_until_they_are_saved(files):
    crashed = opened(*files)
    assert Autosave(crashed).offer() is None
    crashed.delete_branch(UP[1])
    crashed.set_type(DOWN[1], "axon")

    editor = nm.Editor(files[0], model="hessian")
    autosave = Autosave(editor)
    autosave.recover(autosave.offer())
    assert editor.modified and np.array_equal(editor.tree.type, crashed.tree.type)
    editor.trace()
    assert editor.snap((30, 20, 6)) is None
    editor.undo()
    assert Autosave(opened(*files)).offer().path == autosave.path
    assert editor.save() == files[1] and nm.read_swc(files[1]).units == "um"
    assert files[1].with_suffix(".deleted.swc").exists()
    assert Autosave(opened(*files)).offer() is None


def test_edits_of_an_array_are_offered_for_that_array_only(tubes, cable):
    editor = nm.Editor(tubes(TRUNK), cable(TRUNK))
    autosave = Autosave(editor)
    editor.cut((50, 40, 6))
    assert Autosave(nm.Editor(tubes(UP))).offer() is None
    assert len(Autosave(nm.Editor(tubes(TRUNK))).offer().state.tree.roots) == 2
    autosave.path.write_bytes(autosave.path.read_bytes()[:300])
    with pytest.warns(nm.NeuronWarning, match="cannot be read"):
        assert Autosave(nm.Editor(tubes(TRUNK))).offer() is None


def test_only_traces_saved_from_the_editor_teach_even_from_another_folder(tmp_path, tubes, cable):
    stacks, traces = tmp_path / "stacks", tmp_path / "traces"
    for name in ("cell2", "cell10", "cell1"):
        nm.write_stack(stacks / f"{name}.tif", tubes(TRUNK))
        nm.write_swc(cable(TRUNK), traces / f"{name}.swc")
    folder = Folder(stacks / "cell2.tif", traces / "cell2.swc")
    assert [case.swc.stem for case in folder.cases] == ["cell1", "cell2", "cell10"]
    assert folder.index == 1 and Folder(stacks, traces).cases == folder.cases
    with pytest.raises(nm.NeuronError, match="no corrected trace"):
        corrected(folder.cases)
    folder.editor().save()
    assert corrected(folder.cases) == [
        {"image": str(stacks / "cell2.tif"), "label": str(traces / "cell2.swc")}
    ]


def test_deleted_cable_is_no_trace_to_the_commands_that_read_a_folder(files, cli, tmp_path):
    editor = opened(*files)
    editor.delete_branch((30, 20, 6))
    folder = editor.save(tmp_path / "traces" / "cell.swc").parent
    both = sorted(folder.glob("*.swc"))
    assert len(both) == 2
    assert list(nm.evaluate(folder, folder).cases) == ["cell"]
    for number, given in enumerate([[folder], both]):
        cli("edit", *given, "--keep", "1", "-o", out := tmp_path / f"edited{number}")
        assert [path.name for path in out.glob("*.swc")] == ["cell.swc"]
        cli("measure", *given, "-o", table := tmp_path / f"{number}.csv")
        assert "cell.swc" in table.read_text() and ".deleted" not in table.read_text()


def test_a_trace_opens_on_the_channel_and_time_point_that_it_was_made_on(tmp_path, tubes, cable):
    movie = np.zeros((3, 12, 2, 80, 100), np.float32)
    movie[2, :, 1], stack = tubes(TRUNK), tmp_path / "movie.tif"
    tifffile.imwrite(stack, movie, imagej=True, metadata={"axes": "TZCYX"})
    editor = Folder(stack, model="none", channel=1, time=2).editor()
    Autosave(editor)
    editor.connect(*TRUNK)
    assert Autosave(Folder(stack, channel=1, time=1).editor()).offer() is None
    swc = editor.save()
    for again in (Folder(stack).editor(), nm.Editor(stack, swc)):
        assert np.array_equal(again.stack.data, movie[2, :, 1])
    (item,) = corrected(Folder(stack).cases)
    assert (item["channel"], item["time"]) == (1, 2)


def test_a_trace_of_another_place_is_refused(tubes, cable):
    with pytest.raises(nm.NeuronError, match="wholly outside"):
        nm.Editor(tubes(TRUNK), cable([(500, 40, 6), (590, 40, 6)]))
