import contextlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neuron_monai as nm
from neuron_monai.morphology import SOMA
from neuron_monai.morphology.edits import resample
from neuron_monai.pipeline.block_work import BlockWork
from neuron_monai.proofreading import history
from neuron_monai.proofreading.replay import replay

TRUNK = [(10, 40, 6), (90, 40, 6)]
BOUGH = [(50, 40, 6), (50, 70, 6)]
TWIG = [(50, 60, 6), (65, 60, 6)]
OTHER = [(10, 15, 6), (70, 15, 6)]
FIBRES = (TRUNK, BOUGH, TWIG, OTHER)


@pytest.fixture(scope="module")
def stack(tubes):
    return tubes(*FIBRES)


@pytest.fixture
def editor(stack, cable):
    return nm.Editor(stack, cable(*FIBRES), model="hessian")


def lengths(tree):
    return sorted(round(part.length) for part in tree.split())


def same(a, b):
    fields = ("xyz", "radius", "parent", "type", "confidence", "rejected")
    return all(np.array_equal(getattr(a, name), getattr(b, name)) for name in fields)


def doubting(tree, low, high, confidence, rejected=()):
    inside = ((tree.xyz[:, :2] >= low) & (tree.xyz[:, :2] <= high)).all(axis=1) & (tree.parent >= 0)
    links = np.reshape(rejected, (-1, 7)).astype(float)
    return replace(tree, confidence=np.where(inside, confidence, 1.0), rejected=links)


@pytest.mark.parametrize(
    ("edit", "place", "left"),
    [
        ("delete_branch", (60, 61, 6), [60, 110]),
        ("delete_branch", (51, 50, 6), [60, 80]),
        ("delete_branch", (20, 40, 6), [60, 85]),
        ("delete_branch", (20, 15, 6), [125]),
        ("delete_tree", (60, 61, 6), [60]),
        ("keep_only", (60, 61, 6), [125]),
        ("cut", (50, 50.5, 6), [34, 60, 90]),
    ],
)
def test_what_an_edit_leaves(editor, edit, place, left):
    getattr(editor, edit)(place)
    assert lengths(editor.tree) == left


def test_a_cut_takes_little_from_a_long_edge(stack):
    editor = nm.Editor(stack, nm.Tree.build(TRUNK, [-1, 0]))
    editor.cut((30.25, 41, 6))
    assert sorted(part.length for part in editor.tree.split()) == pytest.approx([19.5, 59])


def test_a_join_keeps_the_root_of_the_longer_tree_and_closes_no_loop(editor):
    editor.join((30, 15, 6), (30, 40, 6))
    assert lengths(editor.tree) == [210] and editor.tree.roots.tolist() == [0]
    with pytest.raises(nm.NeuronError, match="loop"):
        editor.join((60, 15, 6), (60, 40, 6))


def test_a_type_goes_to_all_that_lies_beyond_the_root(editor):
    editor.set_type((50, 45, 6), "axon")
    assert editor.measures(TRUNK[0])["length_axon"] == 45
    editor.set_root((65, 60, 6))
    editor.set_type((50, 45, 6), "apical")
    assert editor.measures(TRUNK[0])["length_apical"] == 100
    with pytest.raises(nm.NeuronError, match="choose from"):
        editor.set_type(TRUNK[0], "soma")


def test_a_soma_is_measured_and_is_the_only_one_of_its_tree(stack, tubes, cable):
    body = tubes([(70, 40, 6), (71, 40, 6)], radius=6)
    editor = nm.Editor(np.maximum(stack, body), cable(*FIBRES))
    editor.set_soma(TRUNK[0], 3)
    editor.set_soma((70, 40, 6))
    (soma,) = np.flatnonzero(editor.tree.type == SOMA)
    assert editor.tree.parent[soma] == -1 and editor.tree.xyz[soma].tolist() == [70, 40, 6]
    assert editor.tree.radius[soma] == pytest.approx(6, abs=1)


def test_a_place_away_from_all_cable_is_refused(editor):
    with pytest.raises(nm.NeuronError, match="no cable near 90, 75, 6"):
        editor.delete_branch((90, 75, 6))


ONE = ("cut", "delete_branch", "delete_tree", "keep_only", "set_root", "set_soma")
STEPS = st.tuples(
    st.sampled_from([*ONE, *["connect", "join", "take_alternative"] * 2, "accept", "set_type"]),
    *[st.integers(0, 186)] * 2,
)


@pytest.mark.parametrize("sparse", [False, True])
@given(steps=st.lists(STEPS, min_size=3, max_size=10))
def test_any_run_of_edits_leaves_a_forest_and_can_be_undone_and_redone(stack, cable, sparse, steps):
    links = [[70, 15, 6, 70, 40, 6, 0.4], [65, 60, 6, 65, 40, 6, 0.4], [90, 40, 6, 90, 60, 6, 0.3]]
    dense = doubting(cable(*FIBRES), (45, 41), (55, 50), 0.6, links)
    editor = nm.Editor(stack[:8], tree := resample(dense, 15) if sparse else dense, model="none")
    trees = [editor.tree]
    for name, first, second in steps:
        arguments = [dense.xyz[first], dense.xyz[second]][: 1 if name in ONE else 2]
        if name in ("accept", "take_alternative"):
            if not editor.places:
                continue
            arguments = [editor.places[first % len(editor.places)]]
        with contextlib.suppress(nm.NeuronError):
            getattr(editor, name)(*([arguments[0], "axon"] if name == "set_type" else arguments))
            trees.append(editor.tree)
        assert editor.tree is trees[-1]
    for each in [*trees, replay(dense, editor.state.record, editor.tree, 1.0)]:
        assert (each.parent[each.ancestry()[0]] == -1).all()
        assert np.isfinite(each.xyz).all() and (each.radius > 0).all()
        assert len(each.confidence) == len(each.type) == len(each.xyz) == len(each)
    assert all(editor.undo() and same(editor.tree, each) for each in trees[-2::-1])
    assert not editor.undo() and not editor.modified
    assert same(editor.tree, resample(dense, 15) if sparse else tree)
    assert all(editor.redo() and same(editor.tree, each) for each in trees[1:])
    assert not editor.redo()


def test_steps_that_do_not_fit_in_memory_are_undone_too(editor, monkeypatch):
    monkeypatch.setattr(history, "_IN_MEMORY", 0)
    for x in (20, 30, 70):
        editor.cut((x, 40, 6))
    editor.undo()
    editor.delete_tree(OTHER[0])
    assert not editor.redo()
    counts = [len(editor.tree.roots) for _ in range(3) if editor.undo()]
    assert counts == [4, 3, 2] and not editor.modified


def test_an_accepted_place_leaves_the_queue_and_the_cable_stays(stack, cable):
    tree = doubting(cable(*FIBRES), (45, 41), (55, 44), 0.6, [70, 15, 6, 70, 40, 6, 0.4])
    editor = nm.Editor(stack, tree)
    first, second = editor.places
    editor.accept(first)
    with pytest.raises(nm.NeuronError, match="has changed"):
        editor.accept(second)
    editor.accept(*editor.places)
    assert editor.places == [] and lengths(editor.tree) == [60, 125]


@pytest.mark.parametrize(
    ("fibres", "doubt", "link", "left"),
    [
        (FIBRES, [(45, 41), (55, 44)], [], [41, 60, 80]),
        (FIBRES, [(45, 41), (70, 70)], [], [60, 80]),
        (FIBRES, [(0, 0), (99, 20)], [], [125]),
        ([TRUNK], [(0, 0), (0, 0)], [*BOUGH[0], *BOUGH[1], 0.4], [110]),
        ([TRUNK, TWIG], [(0, 0), (0, 0)], [*BOUGH[0], *TWIG[0], 0.4], [115]),
    ],
)
def test_the_alternative_mends_the_place(stack, cable, fibres, doubt, link, left):
    editor = nm.Editor(stack, doubting(cable(*fibres), *doubt, 0.6, link), model="hessian")
    editor.take_alternative(editor.places[0])
    assert lengths(editor.tree) == pytest.approx(left, abs=2) and editor.places == []


def test_a_branch_can_be_given_its_other_parent(stack, cable):
    wrong = cable(TRUNK, [(65, 40, 6), (65, 60, 6), TWIG[0]])
    tree = doubting(wrong, (65, 41), (65, 41), 0.5, [*BOUGH[0], *TWIG[0], 0.45])
    editor = nm.Editor(stack, tree, model="hessian")
    editor.take_alternative(next(place for place in editor.places if place.action == "rejoin"))
    assert len(editor.tree.roots) == 1
    assert editor.tree.xyz[editor.tree.branch_points, 0] == pytest.approx([50], abs=1.5)


def test_tracing_again_runs_no_network_and_gives_what_trace_gives(stack, monkeypatch):
    editor = nm.Editor(stack, model="hessian")
    wanted = nm.trace(stack, model="hessian", sensitivity=0.9)
    editor.trace()
    monkeypatch.delattr(BlockWork, "result")
    editor.trace(0.9)
    assert len(wanted) and same(editor.tree, wanted) and editor.tree.header == wanted.header


def test_a_trace_that_is_stopped_changes_nothing(editor):
    def stop(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        editor.trace(progress=stop)
    assert not editor.modified and not editor.traced


def test_edits_carry_over_to_a_trace_with_other_nodes_and_more_cable(stack, cable):
    short = [TWIG[0], (58, 60, 6)]
    editor = nm.Editor(stack, cable([TRUNK[0], (70, 40, 6)], BOUGH, short, OTHER), model="hessian")
    editor.delete_branch((56, 60, 6))
    editor.connect((68, 40, 6), TRUNK[1])
    editor.set_type((50, 50, 6), "axon")
    editor.cut((30.5, 15, 6))
    editor.set_soma((30, 40, 6), 3)
    new = cable([(75, 40, 6), TRUNK[0]], [BOUGH[0], (50, 78, 6)], TWIG, OTHER[::-1])
    tree = replay(replace(new, xyz=new.xyz + 0.4), editor.state.record, editor.tree, 1.0)
    assert lengths(tree) == pytest.approx([20, 39, 80 + 38], abs=2)
    assert tree.edge_lengths[tree.type == 2].sum() == pytest.approx(38, abs=1.5)
    assert tree.xyz[tree.roots[tree.type[tree.roots] == SOMA], 0] == pytest.approx([30], abs=1)


def test_the_editors_own_trace_keeps_its_edits(stack):
    editor = nm.Editor(stack, model="hessian")
    editor.trace()
    editor.keep_only(TRUNK[0])
    editor.delete_branch((60, 60, 6))
    editor.trace(0.8)
    assert editor.snap((40, 15, 6)) is None and editor.snap((62, 60, 6)) is None
    assert editor.snap((80, 40, 6)) is not None and editor.snap((50, 50, 6)) is not None


def test_a_drawn_link_prevails_over_a_doubtful_one_of_the_new_trace(stack, cable):
    editor = nm.Editor(stack, cable(TRUNK, OTHER))
    editor.join((20, 15, 6), (20, 40, 6))
    new = cable(TRUNK, [(70, 40, 6), OTHER[1], OTHER[0]])
    tree = replay(doubting(new, (70, 30), (70, 30), 0.6), editor.state.record, editor.tree, 1.0)
    assert len(tree.roots) == 1 and tree.confidence.min() == 1
    assert nm.Editor(stack, tree).snap((20, 28, 6), 1) is not None
