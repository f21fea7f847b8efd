"""The geometry of an image: its boundary, its number of axes and their spacing."""

from collections.abc import Sequence, Sized
from typing import Any, Literal, NamedTuple

from .._utils.checks import check_choice, check_level

Boundary = Literal["neumann", "periodic"]


class Lattice(NamedTuple):
    boundary: Boundary = "neumann"
    volume: bool = False
    spacing: tuple[float, ...] | None = None
    """None where every step is one."""
    coupled: int = 1
    """How many channels share their edges."""

    # Methods, since torch 2.9 cannot trace a named tuple's properties.
    def axes(self) -> tuple[int, ...]:
        return (-3, -2, -1) if self.volume else (-2, -1)

    def steps(self) -> tuple[float, ...]:
        return (1.0,) * len(self.axes()) if self.spacing is None else self.spacing

    def stiffness(self) -> float:
        """The squared norm of the gradient: 8 for an image."""
        return sum(4 / h**2 for h in self.steps())


Geometry = Boundary | Lattice
"""A bare boundary stands for an image with unit spacing."""


def check_spacing(spacing: Any, dims: int) -> tuple[float, ...] | None:
    """``spacing`` as floats, or None if it is all ones."""
    if spacing is None:
        return None
    steps = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    if not isinstance(steps, (tuple, list)) or len(steps) != dims:
        order = "(slices, rows, columns)" if dims == 3 else "(rows, columns)"
        raise ValueError(f"spacing={spacing!r} does not suit {dims} axes; give it as {order}")
    for step in steps:
        check_level(step, "spacing", zero=False)
    return None if all(step == 1 for step in steps) else tuple(float(step) for step in steps)


def lattice(
    boundary: Geometry, spatial_dims: int | None = None, spacing: Sequence[float] | None = None
) -> Lattice:
    """Check a caller's description. Without ``spatial_dims``, the spacing says how many axes."""
    if isinstance(boundary, Lattice):
        return boundary
    if boundary not in ("neumann", "periodic"):
        raise ValueError(f"boundary={boundary!r} is unknown; use 'neumann' or 'periodic'")
    if spatial_dims is None:
        spatial_dims = 3 if isinstance(spacing, Sized) and len(spacing) == 3 else 2
    check_choice(spatial_dims, "spatial_dims", (2, 3))
    return Lattice(boundary, spatial_dims == 3, check_spacing(spacing, spatial_dims))
