import numpy as np

from neuron_monai.training.data.crops import Crops


def test_an_echo_is_the_same_crop_turned_and_does_not_depend_on_what_came_before():
    crops, fresh = (Crops(shape=(8, 16, 16), echoes=3) for _ in range(2))
    first, *echoes, other = (crops[index]["image"] for index in (5, 101, 197, 293))
    assert all(np.array_equal(np.sort(first, None), np.sort(echo, None)) for echo in echoes)
    assert any(not np.array_equal(first, echo) for echo in echoes)
    assert not np.array_equal(np.sort(first, None), np.sort(other, None))
    assert np.array_equal(fresh[197]["image"], echoes[1])
