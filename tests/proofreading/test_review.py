from dataclasses import replace

import numpy as np

from neuron_monai.morphology import SOMA, Tree
from neuron_monai.proofreading import doubtful_places


def line(start, step, count, confidence=1.0):
    tree = Tree.build(np.add(start, np.outer(range(count), step)), np.arange(count) - 1)
    return replace(tree, confidence=np.append(1, np.broadcast_to(confidence, count - 1)))


def grafted(trunk, *branches):
    """Each branch hangs on the trunk's nearest node, as surely as its second node on its first."""
    for branch in branches:
        nearest = np.linalg.norm(trunk.xyz - branch.xyz[0], axis=1).argmin()
        row, trunk = len(trunk), Tree.concatenate([trunk, branch])
        trunk.parent[row], trunk.confidence[row] = nearest, branch.confidence[1]
    return trunk


TRUNK = line((0, 0, 0), (1, 0, 0), 201)


def test_a_sure_trace_and_another_tools_trace_have_no_doubts():
    assert doubtful_places(TRUNK) == []
    assert doubtful_places(replace(TRUNK, confidence=None)) == []
    assert doubtful_places(Tree.empty()) == []


def test_a_slight_doubt_about_much_cable_is_graver_than_a_great_doubt_about_a_twig():
    twig = line((50, 1, 0), (0, 1, 0), 5, 0.5)
    bough = line((120, 1, 0), (0, 1, 0), 60, [0.8] * 3 + [1] * 56)
    link, branch = doubtful_places(grafted(TRUNK, twig, bough))
    assert (link.kind, link.action, link.length) == ("Doubtful link", "cut", 60)
    assert link.xyz == (120, 2, 0) and 0 < link.probability < 0.2
    assert link.rows.tolist() == [120, 206, 207, 208, 209]
    assert (branch.kind, branch.action, branch.length) == ("Doubtful branch", "delete", 5)
    assert sorted(branch.stake) == [201, 202, 203, 204, 205]


def test_the_joints_of_a_trunk_do_not_crowd_out_a_branch_that_is_more_in_doubt():
    trunk = line((0, 0, 0), (1, 0, 0), 1001, np.where(np.arange(1000) == 450, 0.6, 1))
    branch = line((800, 1, 0), (0, 1, 0), 40, [0.4] + [1] * 38)
    assert [round(p.length) for p in doubtful_places(grafted(trunk, branch))] == [40, 451]


def test_the_lesser_side_is_at_stake_wherever_the_root_is_unless_it_holds_the_soma():
    tree = line((0, 0, 0), (1, 0, 0), 201, [1] * 20 + [0.6] + [1] * 179)
    assert [doubtful_places(t)[0].length for t in (tree, tree.rerooted(200))] == [21, 21]
    tree.type[0] = SOMA
    assert [doubtful_places(t)[0].length for t in (tree, tree.rerooted(200))] == [180, 180]


def test_a_doubtful_bush_or_tree_is_one_place():
    bush = [line((50, 1, 0), (0, 1, 0), 30, 0.6), line((51, 15, 0), (1, 0, 0), 10, 0.6)]
    stray = line((0, 90, 0), (1, 0, 0), 21, 0.6)
    places = doubtful_places(Tree.concatenate([grafted(TRUNK, *bush), stray]))
    assert {p.kind: p.length for p in places} == {"Doubtful branch": 40, "Doubtful tree": 20}
    assert len(places) == 2


def test_rejected_links_propose_joins_and_misses_but_no_loop():
    forest = Tree.concatenate([TRUNK, line((206, 0, 0), (1, 0, 0), 51)])
    rejected = [
        [10, 0, 0, 10, 30, 0, 0.4],
        [200, 0, 0, 206, 0, 0, 0.3],
        [20, 0, 0, 60, 0, 0, 0.4],
        [0, 70, 0, 0, 90, 0, 0.4],
    ]
    places = doubtful_places(replace(forest, rejected=np.array(rejected)))
    assert [(p.kind, p.link, p.length) for p in places] == [
        ("Possible link", 1, 56),
        ("Likely miss", 0, 30),
    ]


def test_a_link_within_a_tree_is_offered_in_place_of_the_weakest_edge_of_its_loop():
    bough = line((120, 1, 0), (1, 0.1, 0), 40, [0.6] + [1] * 38)
    tree = replace(grafted(TRUNK, bough), rejected=np.array([[160, 0, 0, 159, 4.9, 0, 0.4]]))
    (place,) = [p for p in doubtful_places(tree) if p.action == "rejoin"]
    assert place.rows.tolist() == [120, 201] and place.link == 0
