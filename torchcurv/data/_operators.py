"""A user's operator, in any of its forms, as a pair of maps between real batches."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._utils.checks import as_batch, check_count, check_float
from .._utils.modes import has_values, plain, recorded
from ..ops._linear import LinearMap
from ._matrices import is_matrix, matrix_operator
from ._physics import in_operators_unit, may_be_nonlinear
from ._probing import probe

_IMAGINARY = 0.1  # Of the real part of a back-projection's local means.


class Layout(NamedTuple):
    """The form in which a caller gets the result."""

    ndim: int
    dtype: torch.dtype
    data: tuple[tuple[int, ...], ...] = ()
    """The shape of one image's data for each operator, after an axis of 2 if complex, or of 1."""
    phase: Tensor | None = None
    """The global phase that was taken out of a complex image, as its cosine and sine."""

    def unpack(self, r: Tensor) -> Any:
        """Flat real data in the shape that the operator gave it; for several operators, a list."""
        if not self.data:
            return r
        parts = r.flatten(1).split([math.prod(shape) for shape in self.data], 1)
        parts = [x.reshape(-1, *shape) for x, shape in zip(parts, self.data, strict=True)]
        parts = [(as_complex(x) if x.shape[1] == 2 else x)[:, 0] for x in parts]
        return parts if len(parts) > 1 else parts[0]

    def as_batch(self, like: Tensor) -> "Layout":
        """The layout that leaves a real batch ``like`` this as it is."""
        return Layout(like.ndim, like.dtype, self.data)

    def restore(self, u: Tensor) -> Tensor:
        u = u if self.phase is None else rotated(u, self.phase)
        u = as_complex(u) if self.dtype.is_complex else u
        if self.ndim > u.ndim:  # MRpro's images have a slice axis of one.
            return u.unsqueeze(2).to(self.dtype)
        return u.reshape(u.shape[u.ndim - self.ndim :]).to(self.dtype)


class Measurements(NamedTuple):
    """Data of any shape, perhaps complex, as a real batch; and the operator that goes with that."""

    data: Tensor
    operator: tuple[LinearMap, LinearMap]
    back_projection: Tensor
    layout: Layout
    missing: Tensor | None
    weights: Tensor | None
    init: Tensor | None = None
    """Where to start, if and only if the operator is not linear."""


def as_channels(z: Tensor) -> Tensor:
    """A complex batch as twice the channels."""
    return torch.cat((z.real, z.imag), 1) if z.is_complex() else z


def as_complex(u: Tensor) -> Tensor:
    return torch.complex(*u.chunk(2, 1))


def rotated(u: Tensor, phase: Tensor, sign: int = 1) -> Tensor:
    """A complex image, as channels, times a ``phase`` or with a sign of −1 its conjugate."""
    (real, imaginary), (cos, sin) = u.chunk(2, 1), phase.chunk(2, 1)
    return torch.cat((cos * real - sign * sin * imaginary, cos * imaginary + sign * sin * real), 1)


def _frozen(module: nn.Module) -> nn.Module:
    """A twin that shares the module's tensors, and keeps them if others are assigned to it."""
    twin = copy.copy(module)
    children = {
        name: None if child is None else _frozen(child) for name, child in module._modules.items()
    }
    vars(twin).update(
        _parameters=dict(module._parameters), _buffers=dict(module._buffers), _modules=children
    )
    return twin


def _checked(function: Callable[[Tensor], Any]) -> LinearMap:
    def run(x: Tensor) -> Tensor:
        result = function(x)
        result = result[0] if isinstance(result, tuple) and len(result) == 1 else result
        if not isinstance(result, Tensor):
            raise TypeError(f"the operator gives a {type(result).__name__}; it must give a tensor")
        if plain() and recorded(x) and not result.requires_grad:
            raise TypeError(
                "a gradient is asked for, but the operator is not differentiable; call under "
                "torch.no_grad(), or wrap it in a torch.autograd.Function"
            )
        return result

    return run


def maps_of(operator: Any) -> tuple[LinearMap, LinearMap | None]:
    """The forward map of anything but a matrix, and its adjoint if it has one."""
    if hasattr(operator, "A") and callable(operator.A):
        pair = operator.A, getattr(operator, "A_adjoint", None)
    elif hasattr(operator, "forward") and hasattr(operator, "adjoint"):
        pair = operator if callable(operator) else operator.forward, operator.adjoint
    else:
        pair = tuple(operator) if isinstance(operator, (tuple, list)) else (operator, None)
    if len(pair) != 2 or not callable(pair[0]) or not (pair[1] is None or callable(pair[1])):
        raise TypeError(
            f"operator is a {type(operator).__name__}; give a pair of functions (forward, "
            "adjoint), an object with A and A_adjoint or with forward and adjoint, a matrix, "
            "or a function"
        )
    return _checked(pair[0]), None if pair[1] is None else _checked(pair[1])


def _autograd_adjoint(forward: LinearMap, like: Tensor) -> LinearMap:
    if not plain():
        return lambda r: torch.func.vjp(forward, torch.zeros_like(like))[1](r)[0]
    with torch.inference_mode(False), torch.enable_grad():
        u = torch.zeros(like.shape, dtype=like.dtype, device=like.device)
        is_learned = forward(u).requires_grad
        seen = forward(u.requires_grad_())

    def adjoint(r: Tensor) -> Tensor:
        graph = torch.is_grad_enabled() and (is_learned or r.requires_grad)
        return torch.autograd.grad(seen, u, r.to(seen.dtype), True, graph)[0]

    return adjoint


def _back_projection(y: Tensor, forward: LinearMap, adjoint: LinearMap, dims: int) -> Tensor:
    back = adjoint(y)
    one_slice = dims == 2 and back.ndim == 5 and back.shape[2] == 1
    if back.ndim - one_slice != dims + 2 or back.shape[0] != y.shape[0]:
        raise ValueError(
            f"the operator's adjoint maps shape {tuple(y.shape)} to {tuple(back.shape)}; it must "
            f"give a batch of {y.shape[0]} with {dims + 2} axes"
            + ", or the solver must be set for volumes"
            * (back.ndim == 5 and dims == 2)
        )
    if (seen := forward(back)).shape != y.shape:
        raise ValueError(
            f"operator maps shape {tuple(back.shape)} to {tuple(seen.shape)}, but the "
            f"input has shape {tuple(y.shape)}; give a map and its own adjoint"
        )
    return back


@torch.no_grad()
def _is_linear(forward: LinearMap, like: Tensor) -> bool:
    """Whether ``A(−2x) = −2 A(x)`` for some noise x. It waits for the device."""
    x = probe(like.real).to(like.dtype)
    seen = forward(x)
    return has_values(seen) and bool((forward(-2 * x) + 2 * seen).norm() <= 1e-3 * seen.norm())


@torch.no_grad()
def _takes_complex(forward: LinearMap, like: Tensor, y: Tensor) -> bool:
    """Whether a linear function alone takes a complex image, and its data needs one.

    A real image is assumed where that serves too, since it has half the unknowns.
    """
    if like.is_complex() or not y.is_complex() or not plain() or not has_values(y):
        return False
    try:
        with warnings.catch_warnings(action="error"):  # That an imaginary part is discarded.
            back = _autograd_adjoint(forward, like.to(y.dtype))(y)
    except (RuntimeError, TypeError, Warning):
        return False
    # Sampling half of k-space gives a real image's edges an imaginary part, but not its mean.
    means = F.adaptive_avg_pool2d(as_channels(back).flatten(1, -3), 4).chunk(2, 1)
    return bool(means[1].norm() > _IMAGINARY * means[0].norm())


def check_mask(missing: Tensor) -> None:
    if not isinstance(missing, Tensor) or missing.dtype != torch.bool:
        kind = missing.dtype if isinstance(missing, Tensor) else type(missing).__name__
        raise TypeError(f"missing is {kind}; give a boolean tensor, True where a pixel is unknown")


def for_each_measurement(value: Any, y: Tensor, name: str) -> Tensor:
    if not isinstance(value, Tensor) or value.is_complex():
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} is {kind}; give a real tensor that broadcasts to the data")
    sizes = zip(value.shape[::-1], y.shape[::-1], strict=False)
    if any(n != 1 and n != m for n, m in sizes) or value.shape[: -y.ndim].numel() > 1:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; it must broadcast to the data's, "
            f"{tuple(y.shape)}"
        )
    return value.reshape(value.shape[-y.ndim :]).to(y.device)


def _shape_argument(shape: Any, dims: int) -> tuple[int, ...] | None:
    if shape is None:
        return None
    if not isinstance(shape, (tuple, list)) or len(shape) not in (dims, dims + 1):
        forms = "(H, W) or (C, H, W)" if dims == 2 else "(D, H, W) or (C, D, H, W)"
        raise ValueError(f"shape={shape!r} is not that of one image; give {forms}")
    return tuple(check_count(side, "shape") for side in shape)


def measurements(y: Tensor, given: Mapping[str, Any], dims: int, freeze: bool) -> Measurements:
    """``given`` has the call's keywords. ``freeze`` is for an operator that the backward pass will
    call again.
    """
    check_float(y.real if isinstance(y, Tensor) else y, "input")
    operator, init, missing, weights = map(given.get, ("operator", "init", "missing", "weights"))
    y, is_linear = in_operators_unit(y, operator), given.get("linear") is not False
    if missing is not None:
        check_mask(missing)
        y = y.masked_fill(missing := for_each_measurement(missing, y, "missing"), 0)
    weights = None if weights is None else for_each_measurement(weights, y, "weights")
    real_dtype, ndim, wanted = y.real.dtype, None, _shape_argument(given.get("shape"), dims)
    y = y.to(torch.promote_types(y.dtype, torch.float32))
    if is_matrix(operator):
        guessed = tuple(init.shape[-dims:]) if isinstance(init, Tensor) else None
        y, operator, ndim = matrix_operator(y, operator, wanted or guessed, dims)
    elif freeze and plain() and isinstance(operator, nn.Module):
        operator = _frozen(operator)
    forward, adjoint = maps_of(operator)
    if may_be_nonlinear(operator) and plain():
        if init is None and wanted is None:
            with torch.enable_grad():  # deepinv's pseudo-inverse may be a descent.
                init = given["operator"].A_dagger(y.detach()).detach()
        adjoint = None
    if adjoint is None or not is_linear:
        init = y.real.new_zeros(wanted) if init is None and wanted else init
        if not isinstance(init, Tensor):
            raise TypeError(
                "operator has no adjoint, so the image's shape is not known; give shape=, or a "
                "first guess as init=" + ", or give the pair (forward, adjoint)" * is_linear
            )
        like = init[(None,) * (dims + 2 - init.ndim)].to(y.device)
        like = like.to(torch.promote_types(like.dtype, y.real.dtype))
        seen, ndim = forward(like), init.ndim
        if len(like) == 1 and seen.shape == y[:1].shape != y.shape:  # One for each of a batch.
            like, ndim = like.expand(len(y), *like.shape[1:]).contiguous(), like.ndim
        elif seen.numel() == y.numel():
            y = y.reshape(seen.shape)
        else:
            raise ValueError(
                f"operator maps an image of shape {tuple(like.shape)} to {tuple(seen.shape)}, but "
                f"the input has shape {tuple(y.shape)}; give shape or init the result's shape"
            )
        if is_linear and may_be_nonlinear(operator) and plain():
            is_linear = _is_linear(forward, like)
        if is_linear and given.get("init") is None and _takes_complex(forward, like, y):
            like = like.to(y.dtype)
        # A nonlinear operator has no adjoint, and its first guess gives the image's shape instead.
        adjoint = _autograd_adjoint(forward, like) if is_linear else lambda _: like
    try:
        back = _back_projection(y, forward, adjoint, dims)
    except (ValueError, RuntimeError, IndexError) as as_given:
        if y.ndim >= dims + 2:
            raise
        # With fewer axes than a batch of images, it may be the data of a single image.
        y, ndim = y[(None,) * (dims + 2 - y.ndim)], max(dims, y.ndim)
        try:
            back = _back_projection(y, forward, adjoint, dims)
        except (ValueError, RuntimeError, IndexError) as error:
            raise error from as_given
    shape, complex_data, complex_image = y.shape, y.is_complex(), back.is_complex()
    one_slice, dtype = back.ndim > dims + 2, y.dtype

    def pack(z: Tensor) -> Tensor:
        flat = shape[0], 1, *(1,) * (dims - 1), shape[1:].numel()
        return as_channels(z.expand(shape).reshape(flat))

    def unpack(u: Tensor) -> Tensor:
        return as_channels(u.squeeze(2) if one_slice else u)

    def measure(u: Tensor) -> Tensor:
        u = as_complex(u) if complex_image else u
        return pack(forward(u.unsqueeze(2) if one_slice else u).to(dtype))

    def back_project(r: Tensor) -> Tensor:
        return unpack(adjoint((as_complex(r) if complex_data else r).reshape(shape)))

    domain = as_batch(unpack(back), "the adjoint's result", dims)
    if wanted and wanted[-dims:] != domain.shape[2:]:
        raise ValueError(f"shape={wanted}, but the operator's images are {tuple(domain.shape[2:])}")
    kind = back.dtype if complex_image else real_dtype
    layout = Layout(ndim or back.ndim, kind, ((1 + complex_data, *shape[1:]),))

    def beside_data(x: Tensor | None) -> Tensor | None:
        return x if x is None else torch.cat([pack(x)] * (1 + complex_data), 1)

    start = None if is_linear else domain
    pair, masks = (measure, back_project), (beside_data(missing), beside_data(weights))
    return Measurements(pack(y).contiguous(), pair, domain, layout, *masks, start)
