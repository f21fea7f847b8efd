"""Shape, dtype and value checks shared by every level."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch
from torch import Tensor

from .modes import has_values

_LAYOUTS = {2: "(H, W), (C, H, W) or (B, C, H, W)", 3: "(D, H, W), (C, D, H, W) or (B, C, D, H, W)"}


def check_float(x: Tensor, name: str) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} is a {type(x).__name__}; convert it with torch.as_tensor")
    if x.is_complex():
        raise TypeError(
            f"{name} has dtype {x.dtype}; give its real and imaginary parts as two channels, "
            "torch.cat((x.real, x.imag), 1), or its abs()"
        )
    if not x.is_floating_point():
        raise TypeError(f"{name} has dtype {x.dtype}; convert it to floating point with .float()")


def dims_of(x: object) -> int:
    """A tensor with five axes is a batch of volumes."""
    return 3 if getattr(x, "ndim", 0) == 5 else 2


def as_batch(x: Tensor, name: str = "input", dims: int = 2) -> Tensor:
    """View a float image, volume or batch as ``(B, C, ...)``, in at least single precision."""
    check_float(x, name)
    if not dims <= x.ndim <= dims + 2 or any(n == 0 for n in x.shape[-dims - 1 :]):
        hint = ", or for volumes spatial_dims=3" * (x.ndim == 5 and dims == 2)
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}; use {_LAYOUTS[dims]}, "
            f"with no empty axis but B{hint}"
        )
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    return wide[(None,) * (dims + 2 - x.ndim)] if x.ndim < dims + 2 else wide


def like_input(batch: Tensor, x: Tensor) -> Tensor:
    """Undo :func:`as_batch` on a result."""
    return batch.reshape(batch.shape[batch.ndim - x.ndim :]).to(x.dtype)


def per_image(values: Tensor, x: Tensor, dims: int = 2) -> Tensor:
    """One value for each image: ``(B,)`` for a batch and a scalar for a single image."""
    return values.reshape(x.shape[: -dims - 1])


def broadcast_map(value: Tensor, shape: Collection[int], name: str) -> Tensor:
    """Give ``value`` the axes of a batch, after checking that it broadcasts to ``shape``."""
    sizes = (1,) * (len(shape) - value.ndim) + tuple(value.shape)
    if value.ndim > len(shape) or any(n != 1 and n != m for n, m in zip(sizes, shape, strict=True)):
        axes = "(B, C, D, H, W)" if len(shape) == 5 else "(B, C, H, W)"
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; it must broadcast to {axes} = {tuple(shape)}"
        )
    return value.reshape(sizes)


def batch_parameter(value: Tensor | float, batch: Tensor, name: str) -> Tensor:
    """A float, a ``(B,)`` tensor or a map, with the batch's axes, dtype and device."""
    if not isinstance(value, Tensor):
        check_real(value, name)
        return batch.new_full((1,) * batch.ndim, value)
    if value.is_complex():
        raise TypeError(f"{name} has dtype {value.dtype}; give real values")
    if value.ndim == 0 and value.is_cpu and not batch.is_cpu:  # As a factor, it needs no upload.
        value = batch.new_ones(()) * value.to(batch.dtype)
    value = value.to(batch.device, batch.dtype)
    if value.ndim != 1:
        return broadcast_map(value, batch.shape, name)
    if value.shape[0] != 1 and value.shape[0] != batch.shape[0]:
        raise ValueError(
            f"{name} has {value.shape[0]} values for {batch.shape[0]} images; "
            "give a float or one value for each image"
        )
    return value.reshape(value.shape[0], *(1,) * (batch.ndim - 1))


def check_real(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name}={value!r} is a {type(value).__name__}; give a float or a tensor")


def check_level(value: Tensor | float, name: str, *, zero: bool = True) -> None:
    """Refuse a value that is not finite and positive (or zero, where that is allowed)."""
    if isinstance(value, Tensor):
        if value.numel() == 0 or not has_values(value):
            return
        lowest, highest = torch.stack(value.detach().aminmax()).tolist()
    else:
        check_real(value, name)
        lowest = highest = value
    if not ((lowest >= 0 if zero else lowest > 0) and highest < math.inf):
        shown = highest if highest == math.inf else lowest
        bound = "at least" if zero else "above"
        raise ValueError(f"{name}={shown:g} is out of range; use a finite value {bound} 0")


def check_count(value: int, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name}={value!r} is a {type(value).__name__}; give an integer")
    if value < minimum:
        raise ValueError(f"{name}={value} is too small; use at least {minimum}")
    return int(value)


def check_choice(value: object, name: str, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name}={value!r} is unknown; use one of {', '.join(map(repr, choices))}")


def is_finite(x: Tensor) -> bool:
    """Whether all of ``x`` is finite, without a temporary of its size."""
    if x.numel() == 0 or not has_values(x):
        return True
    return bool(torch.stack(x.detach().aminmax()).isfinite().all())


def check_finite(x: Tensor, name: str = "input") -> None:
    if not is_finite(x):
        raise ValueError(
            f"{name} has {int((~x.isfinite()).sum())} NaN or Inf values; replace them, "
            "or mark them with missing="
        )
