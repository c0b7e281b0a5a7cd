"""What the tracer learns, and the file that holds it."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neuron_monai as nm
from neuron_monai.imaging.labels import CHANNELS, tree_to_labels
from neuron_monai.morphology import Tree
from neuron_monai.tracing.default import scorer as scoring
from neuron_monai.tracing.default.candidates import Question
from neuron_monai.tracing.default.courses import Ends
from neuron_monai.tracing.default.evidence import Imaging, gather
from neuron_monai.tracing.default.finishing import as_tree
from neuron_monai.tracing.default.graph import NODE, Graph
from neuron_monai.tracing.default.links import Links, pooled
from neuron_monai.tracing.default.pruning import best_forest
from neuron_monai.tracing.default.tracer import trace_evidence
from neuron_monai.training.methods.scorer import fitting
from neuron_monai.training.methods.scorer.answers import Answers
from neuron_monai.training.methods.scorer.examples import Example, simulated_stack

SHAPE = (8, 64, 96)


def line(start, stop):
    return Tree.build([(*start, 4), (*stop, 4)], [-1, 0], 1.5)


def graph_of(xyz, edges, fibre=1.0):
    nodes = np.zeros(len(xyz), NODE)
    nodes["xyz"], nodes["fibre"] = xyz, fibre
    return Graph(nodes, np.array(edges, np.int64).reshape(-1, 2), np.ones(len(edges)), np.ones(3))


def two_fibres(y, wanted):
    """Equally plain to the network, but one is five times as bright as the other."""
    trees = line((5, y), (90, y + 3)), line((5, y + 30), (90, y + 28))
    bright, dim = (tree_to_labels(tree, SHAPE, soft=True) for tree in trees)
    maps = dict(zip(CHANNELS, bright + dim, strict=True))
    evidence = gather(1.6 * bright[0] + 0.8 * dim[0], maps)
    return Example(evidence, Imaging(), trees[wanted])


@pytest.mark.parametrize("wanted", [0, 1])
def test_a_scorer_learns_to_keep_the_fibres_that_its_gold_trees_hold(wanted, monkeypatch):
    monkeypatch.setattr(fitting, "_LEAST_STEPS", 150)
    scorer = fitting.fit_scorer([two_fibres(y, wanted) for y in (10, 14, 20)])
    evidence, imaging, gold = two_fibres(17, wanted)
    tree = trace_evidence(evidence, imaging, scorer=scorer)
    assert tree.length == pytest.approx(gold.length, rel=0.1)
    assert np.abs(tree.xyz[:, 1] - gold.xyz[:, 1].mean()).max() < 4


def test_a_link_is_right_within_one_gold_fibre_and_wrong_between_two():
    gold = Tree.concatenate([line((0, 10), (60, 10)), line((0, 14), (60, 14))])
    graph = graph_of([(20, 10, 4), (28, 10, 4), (24, 14, 4), (20, 30, 4)], [])
    start, end = Ends.whole(np.array([0, 0, 0])), Ends.whole(np.array([1, 2, 3]))
    links = Links(start, end, graph.points[end.node])
    assert Answers(gold)(Question("gaps", np.zeros((3, 1)), graph, links)).tolist() == [1, 0, 0]


def test_a_crossing_of_one_fibre_with_its_own_spurs_is_wrong():
    """Each pair of arms is one half of the fibre, and a spur that is none."""
    graph = graph_of([(20, 30, 4), (40, 40, 4), (40, 30, 4), (20, 20, 4)], [])
    one, other = (
        Links(Ends.whole(np.array([a])), Ends.whole(np.array([a + 1])), graph.points[[a + 1]])
        for a in (0, 2)
    )
    question = Question("crossings", np.zeros((1, 1)), graph, one, crossed=other)
    assert Answers(line((0, 30), (60, 30)))(question).tolist() == [0]


def test_many_doubtful_links_between_two_trees_raise_the_best_of_them():
    graph = graph_of(np.zeros((6, 3)), [(0, 1), (1, 2), (3, 4)])
    start, end = np.array([[0, 2, 0, 0], [3, 4, 4, 5]])
    links = Links(Ends.whole(start), Ends.whole(end), graph.points[end])
    found = pooled(graph, links, np.array([0.2, 0.19, 0.1, 0.2]))
    assert found == pytest.approx([1 - 0.8 * 0.81**0.5, 0.19, 0.1, 0.2])


@pytest.mark.parametrize(("nodes", "kept"), [(4, False), (40, True)])
def test_a_crumb_on_a_large_soma_is_no_stem_but_a_fibre_stays_on_it(nodes, kept):
    places = [(0, 0, 0), *((80 + x, 0, 0) for x in range(nodes))]
    graph = graph_of(places, np.arange(nodes)[:, None] + [0, 1])
    graph.nodes["soma"][0] = True
    assert best_forest(graph, 0.45, 1, 7)[1][1:].tolist() == [kept] * nodes


def test_cable_is_less_sure_in_a_tree_that_is_doubtful_throughout():
    def confidence(rest):
        graph = graph_of([(x, 0, 0) for x in range(40)], np.arange(39)[:, None] + [0, 1], rest)
        graph.nodes["fibre"][18:23] = 0.9
        tree = as_tree(graph)
        return tree.confidence[np.abs(tree.xyz[:, 0] - 20).argmin()]

    assert confidence(0.9) == pytest.approx(0.9) and confidence(0.5) < 0.7


def test_the_stacks_to_learn_from_follow_from_their_seed():
    first, again, other = (simulated_stack(seed, 1).image for seed in (0, 0, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=1, max_size=60), st.data())
def test_a_lower_threshold_never_keeps_less_cable(rows, data):
    fibre, luck = np.array(rows).T
    edges = [(k, int(luck[k] * (k - 1))) for k in range(1, len(rows))]
    graph = graph_of(np.zeros((len(rows), 3)), edges, fibre)
    low = data.draw(st.floats(0.1, 0.8))
    kept = [best_forest(graph, threshold, 0.3, 1.0)[0].sum() for threshold in (low, low + 0.05)]
    assert kept[0] >= kept[1]


def test_a_bundles_own_scorer_decides_its_traces_and_one_without_gets_the_general_one(
    bundles, tmp_path
):
    bundle = shutil.copytree(bundles / "default", tmp_path / "strict")
    image = nm.simulate((16, 64, 64), 1, "confocal").image
    arrays = dict(scoring.load_scorer(bundle).arrays)
    arrays["forest/bias2"] = arrays["forest/bias2"] - 100
    scoring.Scorer(arrays).save(bundle / scoring.IN_BUNDLE)
    assert nm.trace(image, model=bundle).length == 0
    (bundle / scoring.IN_BUNDLE).unlink()
    assert nm.trace(image, model=bundle).length == pytest.approx(nm.trace(image).length, rel=0.2)


def test_a_damaged_or_newer_scorer_is_refused_by_name(tmp_path, monkeypatch):
    path = tmp_path / scoring.IN_BUNDLE
    path.parent.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(scoring, "FORMAT", scoring.FORMAT + 1)
        scoring.Scorer({}).save(path)
    with pytest.raises(nm.NeuronError, match=r"scorer.npz.*format 2; upgrade"):
        scoring.load_scorer(tmp_path)
    path.write_bytes(b"not an archive")
    with pytest.raises(nm.NeuronError, match=r"scorer.npz: cannot read"):
        scoring.load_scorer(tmp_path)
