"""A blur of a scene that goes on past the image's edge, and its restoration by a learned method."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._utils.modes import full_precision
from ...data._term import DataTerm
from ...ops._fusion import can_fuse, fusing
from ...ops._lattice import lattice
from ...ops._padding import fast_size
from ...ops._spectral import Spectrum
from ...solvers._tuning.descent import Watcher
from .._shared.learned import Choice, Plan, Restored, by_network, restore

# The first guess is fitted under strong smoothing, which settles the rim, and then under little.
# A given sigma may be far fainter than any that is found, so the rim must then settle further.
_FIRST_FITS, _CLOSER_FITS = ((15.0, 8), (0.3, 4)), ((15.0, 6), (1.0, 8), (0.1, 8))
_SPANNING = 0.75


def with_unknown_rim(x: Tensor, missing: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor, Any]:
    """A larger periodic grid whose rim is unobserved, so that the edge assumes nothing.

    Returns the image with its edge repeated, the mask, and the index of the image in the grid.
    """
    rim: list[int] = []
    inside = []
    for size, taps in zip(x.shape[2:], kernel.shape[2 - x.ndim :], strict=True):
        # A volume would be mostly rim, so its two ends share one that just keeps them apart.
        before = taps // 2 + 4 if x.ndim < 5 else max(taps // 4 + 2, min(taps // 2, 4) + 4)
        rim = [before, fast_size(size + 2 * before, 4) - size - before, *rim]
        inside.append(slice(before, before + size))
    unknown = F.pad(missing.expand(len(x), 1, *x.shape[2:]), rim, value=True)
    return F.pad(x, rim, "replicate"), unknown, (..., *inside)


def _spans_the_volume(kernel: Tensor, x: Tensor) -> bool:
    """Whether light from outside reaches every voxel. The data then cannot tell that light from its
    own, and a free rim would draw it out of the result.
    """
    sides = zip(kernel.shape[-3:], x.shape[2:], strict=False)
    return x.ndim == 5 and any(taps >= max(2, _SPANNING * size) for taps, size in sides)


class _RimmedBlur(DataTerm):
    """The rim is slow to settle, so the first guess starts from the image's repeated edge."""

    def least_squares(self, like: Tensor) -> Tensor:
        return self.fitted(like, self.given["fits"])


def blur_term(
    x: Tensor,
    kernel: Tensor,
    missing: Tensor,
    sigma: Tensor | None = None,
    low: Tensor | None = None,
    spacing: Sequence[float] | None = None,
) -> tuple[DataTerm, Any]:
    """The data term, and the index of the image in its grid."""
    is_mirrored = _spans_the_volume(kernel, x)
    f, unknown, inside = (x, missing, ...) if is_mirrored else with_unknown_rim(x, missing, kernel)
    given: dict[str, Any] = {"missing": unknown, "kernel": kernel[(None,) * (x.ndim - kernel.ndim)]}
    given["fits"] = _FIRST_FITS if sigma is None else _CLOSER_FITS
    grid = lattice("neumann" if is_mirrored else "periodic", x.ndim - 2, spacing)
    data = _RimmedBlur(f.masked_fill(unknown, 0), f, given, grid, Spectrum(f, grid, False))
    return data if low is None else data.replace(bounds=(low, None)), inside


def _levels(sigma: Tensor | None, x: Tensor) -> Tensor:
    return (x.new_zeros(len(x)) if sigma is None else sigma).reshape(-1, *(1,) * (x.ndim - 1))


def _steps(x: Tensor, sigma: Tensor | None) -> int:
    """Of conjugate gradients in each stage. Far more of a volume is rim."""
    return 4 if x.ndim == 4 and sigma is None else 10


def network_deblurred(net: nn.Module, x: Tensor, kernel: Tensor, sigma: Tensor | None) -> Tensor:
    """The network's part of :func:`deblurred`, to train it. Autocast reaches its hidden layers."""
    with full_precision(x):
        data, inside = blur_term(x, kernel, x.new_zeros((), dtype=torch.bool), sigma)
    choice = Choice(net, inner_iters=_steps(x, sigma))
    return by_network(data, choice, _levels(sigma, x)).image[inside]


def deblurred(
    x: Tensor,
    kernel: Tensor,
    missing: Tensor,
    choice: Choice,
    sigma: Tensor | None,
    *,
    low: Tensor | None = None,
    spacing: Sequence[float] | None = None,
    plan: Plan | None = None,
    watch: Watcher | None = None,
) -> Restored:
    """As :func:`restore`, for an image no lower than ``low``. Each may have its own kernel."""
    choice = choice._replace(network="deblurrer", inner_iters=_steps(x, sigma))
    with full_precision(x), fusing(choice.fused and can_fuse(x)):
        data, inside = blur_term(x, kernel, missing, sigma, low, spacing)
        found = restore(data, choice, _levels(sigma, x), plan, watch)
    return found._replace(image=found.image[inside])
