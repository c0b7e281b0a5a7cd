"""The image adjusted by its probability map, which the papers hand to a classical tracer."""

import numpy as np


def adjust_image(
    image: np.ndarray, probability: np.ndarray, weight: float = 0.5, floor: float = 2 / 255
) -> np.ndarray:
    """Clear the background of `image` and raise its faint fibres; the type and range are kept.

    The result is `(1 - weight) * image * (probability >= floor) + weight * max(image) *
    probability`: equation 7 of DDeep3M+, with its two weights merged into one.

    Args:
        image: bright fibres on a dark ground.
        probability: of the same shape, from 0 to 1.
        weight: 0 only clears the background; 1 gives the map in the image's range.
        floor: the probability below which a voxel is background.
    """
    if image.shape != probability.shape:
        raise ValueError(f"the image is {image.shape} but the map is {probability.shape}")
    if not 0 <= weight <= 1:
        raise ValueError(f"weight is {weight}; give a value from 0 to 1")
    mixed = np.where(probability >= floor, image, 0).astype(np.float32)
    mixed *= 1 - weight
    mixed += weight * float(np.nanmax(image)) * probability
    return (mixed if image.dtype.kind == "f" else np.rint(mixed)).astype(image.dtype)
