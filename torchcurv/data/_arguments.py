"""The input of a call and its data keywords, checked and given the axes of a batch."""

import warnings
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.checks import as_batch, batch_parameter, broadcast_map
from .._utils.modes import traced
from ..ops._pointwise import guarded, tiny, total
from ._operators import (
    Layout,
    Measurements,
    as_channels,
    check_mask,
    for_each_measurement,
    measurements,
    rotated,
)
from ._probing import quotient, rms
from ._stacks import one_for_each, operators_in, stacked

_LEAST_SIDE = 8  # Two axes this long, and then one of two, are unlikely to be meant as an image.


def image_argument(value: Tensor, like: Tensor, name: str) -> Tensor:
    """An extra argument with one value for each pixel of ``like``, expanded to its shape."""
    if isinstance(value, Tensor) and value.is_complex() and value.ndim >= like.ndim - 2:
        value = as_channels(value[(None,) * (like.ndim - value.ndim)])
    if isinstance(value, Tensor) and value.ndim == 5 > like.ndim and value.shape[2] == 1:
        value = value.squeeze(2)
    if isinstance(value, Tensor) and value.ndim == 2:
        value = value[None]
    batch = as_batch(value, name, like.ndim - 2).to(like.device, like.dtype)
    return broadcast_map(batch, like.shape, name).expand_as(like).contiguous()


def _mask_argument(missing: Tensor, f: Tensor) -> Tensor:
    check_mask(missing)
    if missing.shape[-2:] != f.shape[-2:]:
        raise ValueError(
            f"missing has shape {tuple(missing.shape)}; its last two axes must be the image's, "
            f"{tuple(f.shape[-2:])}"
        )
    return broadcast_map(missing.to(f.device), f.shape, "missing").expand(-1, -1, *f.shape[2:])


def _kernel_argument(kernel: Tensor, f: Tensor) -> Tensor:
    flat = isinstance(kernel, Tensor) and kernel.ndim == 2  # In a volume, it blurs each slice.
    batch = as_batch(kernel[None] if flat else kernel, "kernel", f.ndim - 2).to(f.device, f.dtype)
    return broadcast_map(batch, (*f.shape[:2], *batch.shape[2:]), "kernel")


def _measured(y: Any, given: dict[str, Any], dims: int, freeze: bool) -> Measurements:
    if (operators := operators_in(given["operator"], y)) is None:
        return measurements(y, given, dims, freeze)
    lists = {"input": y, "missing": given.get("missing"), "weights": given.get("weights")}
    columns = (one_for_each(value, len(operators), name) for name, value in lists.items())
    return stacked(
        [
            measurements(
                part, given | {"operator": own, "missing": mask, "weights": w}, dims, freeze
            )
            for own, part, mask, w in zip(operators, *columns, strict=True)
        ]
    )


def _bounds_argument(bounds: Any, like: Tensor, layout: Layout) -> tuple[Tensor | None, ...] | None:
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(
            f"bounds={bounds!r} is not a pair; give (low, high), with None for no bound"
        )
    low, high = bounds
    if low is None and high is None:
        return None
    if layout.dtype.is_complex:
        raise ValueError("bounds has no meaning for a complex image; drop it")
    found = tuple(None if x is None else batch_parameter(x, like, "bounds") for x in bounds)
    ends = [
        x if isinstance(x, (int, float)) else sign * torch.inf for x, sign in ((low, -1), (high, 1))
    ]
    if not ends[0] <= ends[1]:
        raise ValueError(f"bounds={bounds!r} leaves no value; give (low, high)")
    return found


def without_global_phase(
    domain: Tensor, extras: dict[str, Any], layout: Layout
) -> tuple[Tensor, Layout]:
    """Pose a complex problem for the image turned onto the diagonal; the layout turns it back.

    A method that treats the two parts apart then gives the same result for any global phase, and
    finds about the same contrast in both.
    """
    if not layout.dtype.is_complex or not extras.get("linear"):
        return domain, layout
    real, imaginary = quotient(domain, rms(domain)).chunk(2, 1)
    size = guarded(real**2 + imaginary**2).sqrt()
    mean = torch.cat((total(size * real) + tiny(size), total(size * imaginary)), 1)
    cos, sin = mean.chunk(2, 1)
    phase = F.normalize(torch.cat((cos + sin, sin - cos), 1), dim=1, eps=1e-30)
    forward, adjoint = extras["operator"]
    extras["operator"] = (
        lambda u: forward(rotated(u, phase)),
        lambda r: rotated(adjoint(r), phase, -1),
    )
    if "init" in extras:
        extras["init"] = rotated(extras["init"], phase, -1)
    return rotated(domain, phase, -1), layout._replace(phase=phase)


def batched(
    y: Tensor,
    extras: dict[str, Any],
    dims: int,
    *,
    restores: bool,
    takes_complex: bool,
    freeze: bool,
) -> tuple[Tensor, Tensor, Layout]:
    """The data as a real batch, a tensor like the image, and the result's layout.

    The data keywords in ``extras`` are replaced by their checked forms. Only a solver that
    ``restores`` through the data term has ``weights``, ``bounds`` and ``init`` read here.
    """
    missing, weights = extras.get("missing"), extras.get("weights") if restores else None
    if "operator" in extras:
        if "kernel" in extras:
            raise ValueError(
                "kernel and operator were both given; put the blur inside the operator"
            )
        found = _measured(y, extras | {"weights": weights}, dims, freeze)
        f, extras["operator"], domain, layout, missing, weights, start = found
        extras["linear"] = start is None
        if start is not None:
            extras.setdefault("init", start)
        if missing is not None:
            extras["missing"] = missing
    else:
        f = y
        if takes_complex and isinstance(y, Tensor) and y.is_complex():
            f = as_channels(y[(None,) * (dims + 2 - y.ndim)])
        f, layout = as_batch(f, "input", dims), Layout(y.ndim, y.dtype)
        if missing is not None:
            extras["missing"] = _mask_argument(missing, f)
            f = f.masked_fill(extras["missing"], 0)
        f = domain = f.contiguous()
        if "kernel" in extras:
            extras["kernel"] = _kernel_argument(extras["kernel"], f)
        weights = weights if weights is None else for_each_measurement(weights, y, "weights")
    if weights is not None:
        extras["weights"] = broadcast_map(weights.to(f.dtype).clamp(min=0), f.shape, "weights")
    if restores and "bounds" in extras:
        extras["bounds"] = _bounds_argument(extras["bounds"], domain, layout)
    if restores and "init" in extras:
        extras["init"] = image_argument(extras["init"], domain, "init")
    if not traced() and domain.shape[-1] == 2 and min(domain.shape[-3:-1]) >= _LEAST_SIDE:
        warnings.warn(
            f"the image has shape {tuple(domain.shape)}, as from torch.view_as_real, and its last "
            "axis is taken for its width; give a complex tensor, or its two parts as channels",
            stacklevel=2,
        )
    return f, domain, layout
