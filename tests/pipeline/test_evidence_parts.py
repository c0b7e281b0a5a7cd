import functools

import numpy as np
import pytest

from neuron_monai.imaging.labels import CHANNELS, tree_to_labels
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.pipeline import evidence_parts
from neuron_monai.pipeline.stack_job import Kept
from neuron_monai.tracing.default.evidence import Imaging, gather
from neuron_monai.tracing.default.tracer import trace_evidence

SHAPE = (16, 200, 900)


def path(*points, radius=1.5, type=3):
    return Tree.build(points, np.arange(len(points)) - 1, radius, type)


def wave(y, start=5, stop=895):
    x = np.arange(start, stop, 4.0)
    return path(*np.column_stack([x, y + 9 * np.sin(x / 31), 8 + 3 * np.cos(x / 47)]))


def traced(tree, share):
    """The whole trace, the parts when only `share` of the evidence fits, and their trace."""
    labels = tree_to_labels(tree, SHAPE, soft=True)
    evidence = gather(labels[0], dict(zip(CHANNELS, labels, strict=True)))
    load, capacity = Kept(list(evidence)).load, int(share * sum(map(len, evidence)))
    lattice, parts = evidence_parts.divide(load, 1, SHAPE, 1.0, capacity)
    tracer = functools.partial(trace_evidence, imaging=Imaging())
    pieces = list(evidence_parts.trace_parts(load, lattice, tracer, parts))
    return tracer(evidence), parts, evidence_parts.assemble(parts, pieces)


def test_neurons_far_apart_are_traced_apart_and_not_cut():
    one, parts, many = traced(Tree.concatenate([wave(20, 300), wave(170)]), 0.7)
    assert [part.box for part in parts] == [None, None]
    np.testing.assert_allclose(many.xyz, one.xyz)


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_a_fibre_through_many_parts_is_one_fibre(share):
    one, parts, many = traced(wave(100), share)
    assert len(parts) > 1 and len(many.roots) == 1 and len(many.tips) == 2
    assert many.length == pytest.approx(one.length, rel=0.005)
    assert (many.parent < np.arange(len(many))).all()


def test_a_gap_on_a_face_is_bridged():
    _, parts, _ = traced(wave(100), 0.7)
    face = parts[0].box[1, 2]
    _, parts, many = traced(Tree.concatenate([wave(100, 5, face - 3), wave(100, face + 5)]), 0.7)
    assert parts[0].box[1, 2] == face and len(many.roots) == 1


def test_a_neuron_cut_through_its_soma_keeps_one_soma_as_its_root():
    ends = [(10, 20, 8), (890, 30, 8), (20, 180, 8), (880, 190, 8)]
    star = Tree.build([(448, 100, 8), *ends], [-1, 0, 0, 0, 0], [9, *[1.5] * 4], [SOMA, *[3] * 4])
    one, parts, many = traced(star, 0.45)
    assert any(448 in part.box for part in parts)
    assert many.type[many.roots].tolist() == [SOMA] and (many.type == SOMA).sum() == 1
    assert compare_trees(many, one)["f1"] > 0.995 and len(many.tips) == len(one.tips) == 4


def test_too_many_cells_make_the_lattice_coarser_and_lose_no_voxel():
    voxels = np.zeros(4000, evidence_parts.Evidence.merge([]).crest.dtype)
    voxels["zyx"] = np.random.default_rng(0).integers(0, 2000, (4000, 3))
    blocks = [[part, part[:0]] for part in np.split(voxels, 10)]
    lattice, parts = evidence_parts.divide(blocks.__getitem__, 10, (2000,) * 3, 1.0, 1000)
    owners = sum(
        np.isin(lattice.cells(voxels["zyx"]), part.cells)
        & (
            part.box is None
            or ((voxels["zyx"] >= part.box[0]) & (voxels["zyx"] < part.box[1])).all(1)
        )
        for part in parts
    )
    assert lattice.side.min() > 32 and (owners == 1).all()


def test_a_stack_whose_evidence_exceeds_the_budget_gives_the_same_neuron(stack, monkeypatch):
    import neuron_monai as nm

    one, calls, trace_parts = nm.trace(stack), [], evidence_parts.trace_parts
    monkeypatch.setattr(evidence_parts, "VOXEL_BYTES", 3_000_000)
    monkeypatch.setattr(
        evidence_parts, "trace_parts", lambda *a: calls.append(a[-1]) or trace_parts(*a)
    )
    many = nm.trace(stack, block=(96, 96, 32))
    assert len(calls[0]) > 1
    assert compare_trees(many, one)["f1"] > 0.98 and len(many.roots) == len(one.roots)
