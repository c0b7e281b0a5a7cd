"""Where a stack lies in the microscope's space, so that its maps can be laid on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neuron_monai.io.units import Triple, is_complete

#: NIfTI's x and y point the other way from those of ITK, NRRD and MetaImage.
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Placement:
    """A stack's origin, direction and steps, in the numbers of its file.

    Viewers differ in whether they heed a unit, so an output keeps that of its input.

    Attributes:
        affine: 4×4, from a voxel's x, y, z to its centre in ITK's space (LPS).
        unit: the micrometres in one unit of that space; None if the file names none.
    """

    affine: np.ndarray
    unit: float | None = None

    @classmethod
    def of(
        cls,
        steps: Sequence[float],
        unit: float | None,
        origin: ArrayLike = (0, 0, 0),
        direction: ArrayLike | None = None,
    ) -> "Placement":
        """From z, y, x steps, an x, y, z origin, and a direction with a column for x, y and z."""
        affine = np.eye(4)
        affine[:3, :3] = (np.eye(3) if direction is None else np.asarray(direction)) * steps[::-1]
        affine[:3, 3] = origin
        return cls(affine, unit)

    @property
    def steps(self) -> Triple:
        """The z, y, x steps."""
        x, y, z = (float(f"{step:.15g}") for step in np.linalg.norm(self.affine[:3, :3], axis=0))
        return z, y, x

    @property
    def origin(self) -> np.ndarray:
        """x, y, z of the first voxel's centre."""
        return self.affine[:3, 3] + 0.0

    @property
    def direction(self) -> np.ndarray:
        """3×3, with the unit vectors of the stack's x, y and z as columns."""
        return self.affine[:3, :3] / self.steps[::-1] + 0.0

    @property
    def usable(self) -> bool:
        """Whether it is all numbers, and spans a volume."""
        sound = np.isfinite(self.affine).all() and is_complete(self.steps)
        return bool(sound and abs(np.linalg.det(self.direction)) > 1e-6)

    def from_corner(self, corner: Sequence[int]) -> "Placement":
        """That of the part of the stack that starts at the voxel z, y, x."""
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ [*corner[::-1], 1]
        return Placement(affine, self.unit)

    def in_micrometres(self) -> "Placement":
        """The same place in micrometres, if its unit is known."""
        if self.unit is None:
            return self
        return Placement(np.diag([self.unit] * 3 + [1]) @ self.affine, 1.0)

    def with_spacing(self, spacing: Triple) -> "Placement":
        """The same origin and direction, with z, y, x steps given in micrometres."""
        unit = self.unit or 1.0
        if self.unit and np.allclose(np.multiply(self.steps, unit), spacing, 1e-5, 0):
            return self
        return Placement.of([step / unit for step in spacing], unit, self.origin, self.direction)
