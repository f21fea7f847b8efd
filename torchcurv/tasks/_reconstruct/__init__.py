"""Reconstruction from any linear measurement."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils.checks import check_choice, check_finite, check_level, is_finite
from ..._utils.modes import full_precision, has_values, is_list
from ...data._probing import check_adjoint
from ...data._scales import scales_of
from ...data._stacks import one_for_each, operators_in
from ...data._term import DataTerm
from ...models._reconstructor import Reconstructor, data_term, sigma_argument, stated_sigma
from ...ops._fusion import can_fuse, fusing
from ...ops._lattice import lattice
from .._shared.learned import LEARNED, by_learned_method
from .diagnosis import outside_the_view, warn_of_geometry, warn_of_misfit
from .stated_noise import in_operators_unit, is_uneven, stated_weights
from .uneven_noise import Shapes, weights_for_uneven_noise
from .variational import METHODS, by_solver

_FAINT = 0.05  # Of the data's contrast. Under it, finding the noise step by step does better.


def _tensor(x: Any, name: str) -> Any:
    """An array keeps its axes, since the operator says what they mean."""
    if not isinstance(x, (np.ndarray, list)):
        return x
    if np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array; give its .data, and its .mask as missing=")
    array = np.array(x)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")))


def _data(y: Any, operator: Any) -> Any:
    y = _tensor(y, "input")
    if isinstance(y, Tensor) and not (y.is_floating_point() or y.is_complex()):
        y = y.float()
    return in_operators_unit(y, operator) if isinstance(y, Tensor) else y


def _reweighted(data: DataTerm, weights: Tensor, init: Tensor | None) -> DataTerm:
    given = {"operator": data.operator, "bounds": data.bounds, "weights": weights, "init": init}
    return DataTerm(data.y, data.start, given, data.grid, data._spectrum)


def _restored(
    data: DataTerm, sigma: Any, method: Any, strength: float, fused: bool
) -> tuple[Tensor, Tensor]:
    """The method's image, and the best at hand, whose residual shows the faults of the data.

    The two differ for a hand-written model, whose own errors would pass for such faults.
    """
    if sigma is not None:
        scales, sigma = scales_of(data), sigma_argument(sigma, data.y)
        sigma = sigma * (sigma > _FAINT * scales.contrast * scales.gain.sqrt())
    if method in METHODS:
        best = _pilot(data, fused, sigma)
        u = by_solver(method, data, best, strength, fused)
    else:
        u = best = by_learned_method(method, data, sigma, fused, strength=strength)[0]
    if not is_finite(u):
        raise FloatingPointError(
            "the result is not finite; check init, weights and the operator's range"
        )
    return u, best


@torch.no_grad()
def _pilot(data: DataTerm, fused: bool, sigma: Any = None, strength: float = 1.0) -> Tensor:
    return by_learned_method("curvnet", data, sigma, fused, strength=strength)[0]


def _evened(
    data: DataTerm, u: Tensor, shapes: Shapes, spared: Tensor, init: Tensor | None, fused: bool
) -> DataTerm | None:
    """The data term under which the noise is even, if it was not."""

    def refit(weights: Tensor, strength: float) -> Tensor:
        return _pilot(_reweighted(data, weights, init), fused, None, strength)

    if (found := weights_for_uneven_noise(data, u, shapes, spared, refit)) is None:
        return None
    said = [f"in image {k}, " * (len(u) > 1) + text for k, text in found[1].items()]
    if said:
        warnings.warn(
            f"some measurements are far noisier than the rest, and were given less weight: "
            f"{'; '.join(said)}. Give weights= to decide that yourself",
            stacklevel=3,
        )
    return _reweighted(data, found[0], init)


def reconstruct(
    y: Any,
    operator: Any,
    sigma: Any = None,
    *,
    method: str | Reconstructor = "auto",
    strength: float = 1.0,
    shape: Sequence[int] | None = None,
    bounds: Sequence[float | None] | None = None,
    missing: Any = None,
    weights: Any = None,
    init: Any = None,
    volume: bool = False,
    fused: bool = False,
) -> Any:
    """Recover an image from linear measurements: MRI, CT, super-resolution, compressed sensing.

    The operator's scale, a first guess and the strength of the prior are found from the data. So
    is noise that differs between measurements, such as outliers, a bad detector column or coil,
    or photon noise, unless you give ``weights``. A warning says what was given less weight, and
    another if the result does not agree with the measurements. A learned prior can lose or invent
    fine detail that the data does not settle; the hand-written models only lose it.

    Args:
        y: the measurements, real or complex, as a tensor or a NumPy array of any shape. The result
            is of the same kind, in floating point, and has the shape of the operator's images.
            For a list of operators it is a list, as are ``missing`` and ``weights``.
        operator: on batches of tensors, in any of the forms that :class:`Solver` lists.
        sigma: the standard deviation of the noise in ``y``, or in each of its two parts: a float,
            or one value for each image. By default that of a deepinv physics, or else estimated.
        method: ``"learned-curvature"`` for :class:`LearnedCurvature`; ``"curvnet"`` for the
            shipped :class:`Reconstructor`, or one of your own; ``"auto"``, which starts that energy
            from that network's result; or ``"elastica"``, ``"gaussian-curvature"`` or ``"tv"``.
        strength: over one smooths more, and under one less.
        shape, bounds, missing, weights, init: as for :class:`Solver`.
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
    operators = operators_in(operator, y)
    keywords = {
        "operator": operator,
        "shape": shape,
        "bounds": bounds,
        "init": _tensor(init, "init"),
    }
    for name, value in (("missing", missing), ("weights", weights)):
        is_many = operators is not None and is_list(value)
        keywords[name] = [_tensor(x, name) for x in value] if is_many else _tensor(value, name)
    if operators is None:
        measured, operators, first = _data(y, operator), [operator], y
    else:
        measured = list(map(_data, one_for_each(y, len(operators), "input"), operators))
        first = y[0]
    data, layout = data_term(measured, keywords, lattice("neumann", 2 + volume), fused)
    if isinstance(data, Tensor):
        u = data
    else:
        assert data.operator is not None
        check_finite(data.y)
        start = None if init is None else data.start
        with full_precision(data.y), fusing(fused and can_fuse(data.start)):
            check_adjoint(data.operator[0], data.operator[1], data.start)
            if sigma is None and weights is None and is_uneven(operators):
                signal = data.forward(_pilot(data, fused)).detach()
                stated, sigma = stated_weights(operators, signal, layout.data)
                data = _reweighted(data, data.weighted(stated), start)
            u, best = _restored(data, sigma, method, strength, fused)
            if has_values(u):
                is_wrong = warn_of_geometry(data, best, layout.data)
                if weights is None and (
                    even := _evened(data, best, layout.data, is_wrong, start, fused)
                ):
                    data, u = even, _restored(even, sigma, method, strength, fused)[0]
                warn_of_misfit(data, u, sigma, is_wrong)
                if (unseen := outside_the_view(data)) is not None:
                    u = data.project(u.masked_fill(unseen, 0))
    u = layout.restore(u)
    return u.detach().cpu().numpy() if isinstance(first, np.ndarray) else u
