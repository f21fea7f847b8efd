"""Tensors and NumPy arrays of any type, as float batches and back."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import as_batch, broadcast_map
from .modes import has_values

Array = Tensor | np.ndarray

_TOTAL_TOLERANCE = 0.01
_CHUNK = 1 << 20  # Samples of each image that are summed at once, which bounds the temporaries.


def spatial_dims(x: Array, volume: bool | None) -> int:
    """A tensor with five axes is a batch of volumes, unless the caller says otherwise."""
    return 3 if volume or (volume is None and isinstance(x, Tensor) and x.ndim == 5) else 2


def slice_axis(shape: torch.Size, spacing: Sequence[float] | None) -> int:
    """The axis across the slices: the first, unless the shortest is another, and thin or coarse.

    Sagittal and coronal scans come that way. For a batch of images it is 2, which moves nothing.
    """
    sides, steps = list(shape[2:]), spacing or (1.0, 1.0, 1.0)
    k = sides.index(min(sides))
    is_coarse = steps[k] > 1.5 * sorted(steps)[1]
    return 2 + k if len(sides) == 3 and (sides[k] < 32 or is_coarse) else 2


def as_tensor(x: Array, name: str, dims: int = 2) -> Tensor:
    """A tensor as it is, or an array, which may end in channels, with those first."""
    if isinstance(x, Tensor):
        tensor = x
    elif not isinstance(x, np.ndarray):
        raise TypeError(f"{name} is a {type(x).__name__}; give a tensor or a NumPy array")
    elif np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array; give its .data, and its .mask as missing=")
    elif x.dtype.kind not in "biuf" or x.dtype.itemsize > 8:
        raise TypeError(f"{name} has dtype {x.dtype}; give integers or floats of up to 64 bits")
    elif x.ndim not in (dims, dims + 1):
        forms = (
            "image is (H, W) or (H, W, C)" if dims == 2 else "volume is (D, H, W) or (D, H, W, C)"
        )
        hint = "pass volume=True for a volume, and " * (dims == 2)
        raise ValueError(
            f"{name} has shape {x.shape}; a NumPy {forms}; {hint}give a batch as a tensor"
        )
    else:
        planes = x if x.ndim == dims else np.moveaxis(x, -1, 0)
        planes = np.require(planes, x.dtype.newbyteorder("="), ["C", "W", "E"])
        tensor = torch.from_numpy(planes.copy() if min(planes.strides) < 0 else planes)
    if tensor.is_complex():
        raise TypeError(f"{name} has dtype {tensor.dtype}; give a real image, such as its abs()")
    return tensor


def float_batch(tensor: Tensor, dims: int) -> Tensor:
    """Integers keep their values, in the narrowest float that holds them."""
    if not tensor.is_floating_point():
        wide = tensor.dtype.itemsize > 2 and not tensor.is_mps
        if tensor.is_mps and tensor.dtype.itemsize > 2 and (tensor.abs() > 1 << 24).any():
            warnings.warn(
                "input has integers over 2²⁴, whose last digits MPS cannot hold as floats; "
                "subtract their offset, or move it to the CPU",
                stacklevel=4,
            )
        tensor = tensor.to(torch.float64 if wide else torch.float32)
    return as_batch(tensor, "input", dims)


def missing_mask(missing: Array, batch: Tensor, x: Array) -> Tensor:
    """``missing`` as booleans with the batch's axes. One image's mask serves all slices."""
    dims = 2 if getattr(missing, "ndim", 0) == 2 else batch.ndim - 2
    mask = as_tensor(missing, "missing", dims).to(batch.device)
    if mask.shape[-2:] != batch.shape[-2:]:
        raise ValueError(
            f"missing has shape {tuple(missing.shape)} and the input {tuple(x.shape)}; "
            "their height and width must agree"
        )
    if mask.dtype != torch.bool:
        values = mask.to(torch.float32)
        if has_values(values) and not ((values == 0) | (values == values.max())).all():
            raise ValueError("missing has more than two values; give a boolean mask")
        mask = values != 0
    return broadcast_map(mask, batch.shape, "missing").expand(-1, -1, *batch.shape[2:])


def to_dtype(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Clipped to a narrow type's range and rounded for an integer one, which may use up ``x``."""
    if dtype == torch.float16:
        return x.clamp(torch.finfo(dtype).min, torch.finfo(dtype).max).to(dtype)
    if dtype.is_floating_point:
        return x.to(dtype)
    if dtype == torch.bool:
        return x > 0.5
    limits = torch.iinfo(dtype)
    # The largest integers of a wide type round up as floats, and would wrap.
    top = float(limits.max)
    if top * torch.finfo(x.dtype).eps > 1:
        top *= 1 - torch.finfo(x.dtype).eps / 2
    x = x.detach().clone() if x.requires_grad else x
    return x.round_().clamp_(limits.min, top).to(dtype)


@torch.no_grad()
def needs_floats(x: Tensor, dtype: torch.dtype) -> Tensor:
    """For each image of a float batch, whether ``dtype`` would change its total by over 1 %.

    Rounding does that to a few photons, and clipping to a peak that has outgrown the type. The
    change is compared with the sum of the magnitudes, since signed values may total zero. An 8-bit
    picture is meant to clip, so there only the rounding counts. NaN is passed over.
    """
    if dtype.is_floating_point or dtype == torch.bool or x.numel() == 0:
        return x.new_zeros(len(x), dtype=torch.bool)
    limits, change, total = torch.iinfo(dtype), x.new_zeros(len(x)), x.new_zeros(len(x))
    for part in x.flatten(1).split(_CHUNK, 1):
        clipped = part.clamp(float(limits.min), float(limits.max))
        wanted = clipped if dtype == torch.uint8 else part
        change += (clipped.round() - wanted).nansum(1)
        total += wanted.abs().nansum(1)
    return change.abs() > _TOTAL_TOLERANCE * total


def select(keep: Tensor, kept: Tensor, other: Tensor) -> Tensor:
    """``torch.where``, which lacks the wide unsigned types."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    if kept.dtype not in signed:
        return torch.where(keep, kept, other)
    kind = signed[kept.dtype]
    return torch.where(keep, kept.view(kind), other.view(kind)).view(kept.dtype)


def like_array(result: Tensor, x: np.ndarray, dims: int) -> Any:
    """Undo :func:`as_tensor`; a result that has lost its channels has no axis for them."""
    array = result.detach().numpy()
    if array.ndim > dims:
        array = array[0] if len(array) != x.shape[-1] else np.moveaxis(array, 0, -1)
    return np.ascontiguousarray(array, x.dtype if array.dtype.kind == x.dtype.kind else None)
