"""Reconstruction from any linear measurement."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.checks import check_choice, check_finite, check_level, is_finite
from ..._utils.findings import warn_of
from ..._utils.modes import full_precision
from ...models._reconstructor import Reconstructor, data_term, sigma_argument, stated_sigma
from ...ops._lattice import lattice
from ...ops._pointwise import total
from ...solvers._core.data_term import DataTerm
from ...solvers._core.probing import check_adjoint, quotient
from ...solvers._core.scales import rms
from .._shared.job import Image
from .._shared.learned import LEARNED, by_learned_method
from .variational import METHODS, by_solver

_TOLERATED = 3.0  # Times sigma: a larger misfit is not the noise.
_PRECISION = 0.005  # Of the data: so much is left even without noise.
# Without sigma, a misfit is suspect if it is half the data, or a twentieth and smooth.
_GROSS, _SLIGHT, _SMOOTH = 0.5, 0.05, 0.9


def _tensor(x: Any, name: str) -> Any:
    """An array keeps its axes, since the operator says what they mean."""
    if not isinstance(x, (np.ndarray, list)):
        return x
    if np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array; give its .data, and its .mask as missing=")
    array = np.array(x)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


@torch.no_grad()
def _warn_of_misfit(data: DataTerm, u: Tensor, sigma: Tensor | float | None) -> None:
    root = 1.0 if data.weights is None else data.weights.sqrt()
    y, misfit = root * data.y, root * (data.forward(u) - data.y)
    count = total((y != 0).to(u.dtype))
    left, size = rms(misfit, count), rms(y, count)
    if sigma is None:
        r = quotient(misfit, left)
        is_smooth = total(r[..., 1:] * r[..., :-1]) > _SMOOTH * total(r * r)
        is_off = left > torch.where(is_smooth, _SLIGHT, _GROSS) * size
    else:
        is_off = left > _TOLERATED * sigma_argument(sigma, y) + _PRECISION * size
    warn_of(
        is_off,
        "the result does not agree with the measurements to within their noise; check the "
        "operator, sigma and the bounds, or lower strength",
        5,
    )


def reconstruct(
    y: Image,
    operator: Any,
    sigma: Any = None,
    *,
    method: str | Reconstructor = "auto",
    strength: float = 1.0,
    bounds: Sequence[float | None] | None = None,
    missing: Any = None,
    weights: Any = None,
    init: Any = None,
    volume: bool = False,
    fused: bool = False,
) -> Image:
    """Recover an image from linear measurements: MRI, CT, super-resolution, compressed sensing.

    The operator's scale, a first guess and the strength of the prior are found from the data. A
    warning says if the result does not agree with the measurements. A learned prior can lose or
    invent fine detail that the data does not settle; the hand-written models only lose it.

    Args:
        y: the measurements, real or complex, as a tensor or a NumPy array of any shape. The result
            is of the same kind, in floating point, and has the shape of the operator's images.
        operator: on batches of tensors, in any of the forms that :class:`Solver` lists.
        sigma: the standard deviation of the noise in ``y``, or in each of its two parts: a float,
            or one value for each image. By default that of a deepinv physics, or else estimated.
        method: ``"learned-curvature"`` for :class:`LearnedCurvature`; ``"curvnet"`` for the
            shipped :class:`Reconstructor`, or one of your own; ``"auto"``, which starts that energy
            from that network's result; or ``"elastica"``, ``"gaussian-curvature"`` or ``"tv"``.
        strength: over one smooths more, and under one less.
        bounds, missing, weights, init: as for :class:`Solver`.
        volume: the operator's images are ``(B, C, D, H, W)``.
        fused: see :func:`denoise`.

    >>> x = torch.nn.functional.pad(torch.ones(16, 16), (8,) * 4)
    >>> keep = (torch.rand(32, 32) < 0.4) | (torch.fft.fftfreq(32).abs() < 0.05)
    >>> scan = lambda u: keep * torch.fft.fft2(u, norm="ortho")
    >>> tc.metrics.psnr(tc.reconstruct(scan(x), scan, init=torch.zeros(32, 32)), x) > 30
    tensor(True)
    """
    if not isinstance(method, Reconstructor):
        check_choice(method, "method", (*LEARNED, *METHODS))
    if operator is None:
        raise TypeError("operator is None; give one, or use tc.denoise or tc.inpaint")
    if volume and method == "gaussian-curvature":
        raise ValueError("method='gaussian-curvature' does not take volumes; use 'elastica'")
    check_level(strength, "strength", zero=False)
    sigma = _tensor(stated_sigma(sigma, operator), "sigma")
    if sigma is not None:
        check_level(sigma, "sigma")
    measured = _tensor(y, "input")
    if isinstance(measured, Tensor) and not (measured.is_floating_point() or measured.is_complex()):
        measured = measured.float()
    arrays = {"missing": missing, "weights": weights, "init": init}
    keywords = {name: _tensor(value, name) for name, value in arrays.items()}
    keywords |= {"operator": operator, "bounds": bounds}
    data, layout = data_term(measured, keywords, lattice("neumann", 2 + volume))
    if isinstance(data, Tensor):
        u = data
    else:
        assert data.operator is not None
        check_finite(data.y)
        with full_precision(data.y):
            check_adjoint(data.operator[0], data.operator[1], data.start)
            if method in METHODS:
                with torch.no_grad():
                    guide = by_learned_method("curvnet", data, sigma, fused)[0]
                u = by_solver(str(method), data, guide, strength, fused)
            else:
                u = by_learned_method(method, data, sigma, fused, strength=strength)[0]
            if not is_finite(u):
                raise FloatingPointError(
                    "the result is not finite; check init, weights and the operator's range"
                )
            _warn_of_misfit(data, u, sigma)
    u = layout.restore(u)
    return u.detach().cpu().numpy() if isinstance(y, np.ndarray) else u
