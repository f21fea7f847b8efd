"""The data term that does not probe its operator, and the calls that get it.

TV, ALM and BCD take it for a mask or a kernel alone; see ``Solver.unprobed_keywords``. Parameters
that were trained for a fixed number of iterations depend on its start, so both terms stay.
"""

from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

from ...data._term import DataTerm
from ...ops._linear import LinearMap, conjugate_gradient
from ...ops._pointwise import guarded, total


class UnprobedTerm(DataTerm):
    """It starts from the data or their back-projection, and keeps the data's own unit."""

    is_probed = False

    def _measure(self, like: Tensor, kernel: Tensor | None, missing: Tensor | None) -> None:
        if self.operator is None:
            return self._measure_pixels(kernel, missing, 1.0)
        back = self.back_projection
        self.gain = guarded(self._energy(back)) / guarded(total(back * back))
        self.rough = back / self.gain

    def _symbol_unit(self) -> Tensor | float:
        return 1.0

    def _move(
        self, matrix: LinearMap, rhs: Tensor, u: Tensor, steps: int, inverse: LinearMap
    ) -> Tensor:
        return u + conjugate_gradient(matrix, rhs - matrix(u), steps, inverse)


def term_for(given: Mapping[str, Any], unprobed: Collection[str]) -> type[DataTerm]:
    """The one place that chooses. ``given`` has the call's data keywords."""
    return UnprobedTerm if all(name in unprobed for name in given) else DataTerm
