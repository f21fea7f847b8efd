"""A blur of a scene that goes on past the image's edge, and its restoration by a learned method."""

from collections.abc import Sequence
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..._utils.modes import full_precision
from ...data._term import DataTerm
from ...ops._lattice import Lattice
from ...ops._padding import fast_size
from ...ops._spectral import Spectrum
from .._shared.learned import by_learned_method

# The first guess is fitted under strong smoothing, which settles the rim, and then under little.
_FIRST_FITS = ((15.0, 8), (0.3, 4))
# Of conjugate gradients in each stage, by the number of axes. Far more of a volume is rim.
_STEPS = {2: 4, 3: 10}


def with_unknown_rim(x: Tensor, missing: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor, Any]:
    """A larger periodic grid whose rim is unobserved, so that the edge assumes nothing.

    Returns the image with its edge repeated, the mask, and the index of the image in the grid.
    """
    rim: list[int] = []
    inside = []
    for size, taps in zip(x.shape[2:], kernel.shape[2 - x.ndim :], strict=True):
        before = taps // 2 + 4
        rim = [before, fast_size(size + 2 * before, 4) - size - before, *rim]
        inside.append(slice(before, before + size))
    unknown = F.pad(missing.expand(len(x), 1, *x.shape[2:]), rim, value=True)
    return F.pad(x, rim, "replicate"), unknown, (..., *inside)


class _RimmedBlur(DataTerm):
    """The rim is slow to settle, so the first guess starts from the image's repeated edge."""

    def _least_squares(self, like: Tensor) -> Tensor:
        return self._fitted(like, _FIRST_FITS)


def deblurred(
    method: Any,
    x: Tensor,
    kernel: Tensor,
    missing: Tensor,
    sigma: Tensor | None,
    *,
    fused: bool = False,
    least: float = 0.0,
    plan: Sequence[Tensor] = (),
) -> tuple[Tensor, list[Tensor]]:
    """As :func:`by_learned_method`. There may be a kernel for each image."""
    f, unknown, inside = with_unknown_rim(x, missing, kernel)
    given = {"missing": unknown, "kernel": kernel[(None,) * (x.ndim - kernel.ndim)]}
    grid, steps = Lattice("periodic", x.ndim == 5), _STEPS[x.ndim - 2]
    with full_precision(f):
        data = _RimmedBlur(f.masked_fill(unknown, 0), f, given, grid, Spectrum(f, grid, False))
    u, chosen = by_learned_method(
        method, data, sigma, fused, network="deblurrer", inner_iters=steps, least=least, plan=plan
    )
    return u[inside], chosen
