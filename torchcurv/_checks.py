"""Shape, dtype and value checks shared by every level."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch
from torch import Tensor


def as_batch(x: Tensor, name: str = "input") -> Tensor:
    """View a float image or batch as ``(B, C, H, W)``, in at least single precision."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} is a {type(x).__name__}; convert it with torch.as_tensor")
    if not x.is_floating_point():
        raise TypeError(f"{name} has dtype {x.dtype}; convert it to floating point with .float()")
    if not 2 <= x.ndim <= 4 or 0 in x.shape:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}; use (H, W), (C, H, W) or (B, C, H, W) "
            "with no empty axis"
        )
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    return wide.reshape((1,) * (4 - x.ndim) + tuple(x.shape))


def like_input(batch: Tensor, x: Tensor) -> Tensor:
    """Undo :func:`as_batch` on a result."""
    return batch.reshape(batch.shape[4 - x.ndim :]).to(x.dtype)


def per_image(values: Tensor, x: Tensor) -> Tensor:
    """One value for each image: ``(B,)`` for a batch and a scalar for a single image."""
    return values.reshape(x.shape[:-3])


def broadcast_map(value: Tensor, shape: Collection[int], name: str) -> Tensor:
    """Give ``value`` four axes, after checking that it broadcasts to ``shape``."""
    sizes = (1,) * (4 - value.ndim) + tuple(value.shape)
    if value.ndim > 4 or any(n != 1 and n != m for n, m in zip(sizes, shape, strict=True)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; it must broadcast to (B, C, H, W) = "
            f"{tuple(shape)}"
        )
    return value.reshape(sizes)


def batch_parameter(value: Tensor | float, batch: Tensor, name: str) -> Tensor:
    """A float, a ``(B,)`` tensor or a map, as a 4-D tensor of the batch's dtype and device."""
    if not isinstance(value, Tensor):
        check_real(value, name)
        return batch.new_full((1, 1, 1, 1), value)
    value = value.to(batch.device, batch.dtype)
    if value.ndim != 1:
        return broadcast_map(value, batch.shape, name)
    if value.shape[0] != 1 and value.shape[0] != batch.shape[0]:
        raise ValueError(
            f"{name} has {value.shape[0]} values for {batch.shape[0]} images; "
            "give a float or one value for each image"
        )
    return value.reshape(-1, 1, 1, 1)


def check_real(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name}={value!r} is a {type(value).__name__}; give a float or a tensor")


def check_level(value: Tensor | float, name: str, *, zero: bool = True) -> None:
    """Refuse a value that is not finite and positive (or zero, where that is allowed)."""
    if isinstance(value, Tensor):
        lowest, highest = (float(bound) for bound in value.detach().aminmax())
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
    return all(math.isfinite(bound) for bound in x.detach().aminmax())


def check_finite(x: Tensor, name: str = "input") -> None:
    if not is_finite(x):
        raise ValueError(
            f"{name} has {int((~x.isfinite()).sum())} NaN or Inf values; replace them, "
            "or mark them as missing and use tc.inpaint"
        )
