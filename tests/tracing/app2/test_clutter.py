import numpy as np

from neuron_monai.morphology import Tree
from neuron_monai.tracing.app2.clutter import without_clutter


def test_the_neuron_is_found_among_twenty_times_as_much_even_clutter():
    xyz = np.column_stack([np.arange(6300), np.zeros((6300, 2))])
    on_neuron = (xyz[:, 0] >= 3000) & (xyz[:, 0] < 3300)
    grey, chance = (np.where(on_neuron, 0.9, level)[None, None] for level in (0.3, 0.7))
    tree = without_clutter(Tree.build(xyz, np.arange(6300) - 1), grey, chance, 0.75, False)
    assert (tree.xyz[0, 0], tree.xyz[-1, 0]) == (2999, 3299)
