"""The linear map from an image to its data: a mask, a blur, a user's operator, or the identity."""

from typing import Any

import torch
from torch import Tensor

from ..ops._linear import Blur, LinearMap
from ..ops._pointwise import tiny, total
from ._data import drop_missing, fill_missing
from ._problem import Problem


def operator_argument(operator: Any) -> tuple[LinearMap, LinearMap]:
    if hasattr(operator, "A") and hasattr(operator, "A_adjoint"):
        return operator.A, operator.A_adjoint
    if isinstance(operator, (tuple, list)) and len(operator) == 2 and all(map(callable, operator)):
        return operator[0], operator[1]
    raise TypeError(
        f"operator is a {type(operator).__name__}; give a pair of functions (forward, adjoint), "
        "or an object with the methods A and A_adjoint"
    )


class Observation:
    """K, with its adjoint, a first guess at u, and the size of the diagonal of ``KᵀK``."""

    def __init__(self, problem: Problem) -> None:
        self._f, self._missing = problem.f, problem["missing"]
        self._maps: tuple[LinearMap, LinearMap] | None = problem["operator"]
        self.guess = fill_missing(self._f, self._missing)
        self.diagonal = drop_missing(torch.ones_like(self._f), self._missing)
        if problem["kernel"] is not None:
            blur = Blur(problem["kernel"], self._f, problem.boundary)
            self._maps = blur, blur.adjoint
            self.diagonal = blur.kernel.square().sum((-2, -1), keepdim=True)
        elif self._maps is not None:
            back = self.adjoint(self._f)
            seen = self(back)
            if seen.shape != self._f.shape:
                raise ValueError(
                    f"operator maps shape {tuple(back.shape)} to {tuple(seen.shape)}, but the "
                    f"input has shape {tuple(self._f.shape)}; give a map and its own adjoint"
                )
            gain = (total(seen * seen) + tiny(seen)) / (total(back * back) + tiny(seen))
            self.guess, self.diagonal = back / gain, gain

    def __call__(self, u: Tensor) -> Tensor:
        return drop_missing(u if self._maps is None else self._maps[0](u), self._missing)

    def adjoint(self, r: Tensor) -> Tensor:
        """For data that is zero under the mask."""
        return r if self._maps is None else self._maps[1](r)
