"""A user's linear operator, in any of its forms, as a pair of maps between real batches."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.checks import as_batch, check_count, check_float
from .._utils.modes import plain, recorded
from ..ops._linear import LinearMap
from ._matrices import is_matrix, matrix_operator


class Layout(NamedTuple):
    """The form in which a caller gets the result."""

    ndim: int
    dtype: torch.dtype
    data: tuple[tuple[int, ...], ...] = ()
    """The shape of one image's data for each operator, after an axis of 2 if complex, or of 1."""

    def restore(self, u: Tensor) -> Tensor:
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


def as_channels(z: Tensor) -> Tensor:
    """A complex batch as twice the channels."""
    return torch.cat((z.real, z.imag), 1) if z.is_complex() else z


def as_complex(u: Tensor) -> Tensor:
    return torch.complex(*u.chunk(2, 1))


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


def _maps(operator: Any) -> tuple[LinearMap, LinearMap | None]:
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
    forward, adjoint = _maps(operator)
    if adjoint is None:
        init = y.real.new_zeros(wanted) if init is None and wanted else init
        if not isinstance(init, Tensor):
            raise TypeError(
                "operator has no adjoint, so the image's shape is not known; give shape=, or a "
                "first guess as init=, or give the pair (forward, adjoint)"
            )
        like = init[(None,) * (dims + 2 - init.ndim)].to(y.device)
        like = like.to(torch.promote_types(like.dtype, y.real.dtype))
        if (seen := forward(like)).numel() != y.numel():
            raise ValueError(
                f"operator maps init, of shape {tuple(like.shape)}, to {tuple(seen.shape)}, but "
                f"the input has shape {tuple(y.shape)}; give init the result's shape"
            )
        y, ndim, adjoint = y.reshape(seen.shape), init.ndim, _autograd_adjoint(forward, like)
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

    pair, masks = (measure, back_project), (beside_data(missing), beside_data(weights))
    return Measurements(pack(y).contiguous(), pair, domain, layout, *masks)
