"""What all tasks share: any kind of image in, checks, tiles, and the same kind of image out."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks import as_batch, broadcast_map, check_count, check_finite, check_level, is_finite
from ..models._units import sigma_argument
from ..noise import estimate_sigma
from ._fill import pyramid_fill
from ._tiling import LEAST_TILE, default_tile, tiled

Image = TypeVar("Image", Tensor, np.ndarray)
Array = Tensor | np.ndarray


def as_tensor(x: Array, name: str) -> Tensor:
    """A tensor as it is, or an ``(H, W)`` or ``(H, W, C)`` array with its channels first."""
    if isinstance(x, Tensor):
        tensor = x
    elif not isinstance(x, np.ndarray):
        raise TypeError(f"{name} is a {type(x).__name__}; give a tensor or a NumPy array")
    elif np.ma.is_masked(x):
        raise TypeError(f"{name} is a masked array; give its .data, and its .mask as missing=")
    elif x.dtype.kind not in "biuf" or x.dtype.itemsize > 8:
        raise TypeError(f"{name} has dtype {x.dtype}; give integers or floats of up to 64 bits")
    elif x.ndim not in (2, 3):
        raise ValueError(
            f"{name} has shape {x.shape}; a NumPy image is (H, W) or (H, W, C), "
            "and a batch is a tensor (B, C, H, W)"
        )
    else:
        planes = x if x.ndim == 2 else np.moveaxis(x, 2, 0)
        planes = np.require(planes, x.dtype.newbyteorder("="), ["C", "W", "E"])
        tensor = torch.from_numpy(planes.copy() if min(planes.strides) < 0 else planes)
    if tensor.is_complex():
        raise TypeError(f"{name} has dtype {tensor.dtype}; give a real image, such as its abs()")
    return tensor


def _to_dtype(x: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype.is_floating_point:
        return x.to(dtype)
    if dtype == torch.bool:
        return x > 0.5
    limits = torch.iinfo(dtype)
    # The largest 64-bit integers round up as floats, and would wrap.
    top = float(np.nextafter(float(limits.max), 0)) if limits.bits == 64 else limits.max
    return x.detach().round().clamp_(limits.min, top).to(dtype)


def _safe_unit(x: Tensor) -> Tensor | None:
    """A power of two for each image whose squares could leave the float range; None if none."""
    low, high = x.detach().flatten(1).aminmax(dim=1)
    size = torch.maximum(high, -low).view(-1, 1, 1, 1)
    extreme = (size > 0) & ((size < 1e-4) | (size > 1e7))
    return torch.where(extreme, size.log2().floor().exp2(), 1) if extreme.any() else None


class Job:
    """One call of a task. ``pixels`` is its input as a finite float ``(B, C, H, W)`` batch."""

    def __init__(self, x: Array, missing: Array | None, tile: int | None) -> None:
        self._input, self._tensor = x, as_tensor(x, "input")
        tensor = self._tensor
        if not tensor.is_floating_point():
            tensor = tensor.to(torch.float64 if tensor.dtype.itemsize > 2 else torch.float32)
        self.pixels = known = as_batch(tensor)
        self.tile = default_tile(known) if tile is None else check_count(tile, "tile", LEAST_TILE)
        self.missing = None if missing is None else self._mask(missing)
        if self.missing is not None:
            known = known.masked_fill(self.missing, 0)
        check_finite(known, "input" if self.missing is None else "input, outside missing,")
        self._unit = _safe_unit(known)
        self.pixels = known if self._unit is None else known / self._unit
        self.measured = self.observed(self.pixels)
        """What estimates are made from."""
        if self.missing is not None:
            self.pixels = pyramid_fill(self.pixels, self.missing)

    def observed(self, x: Tensor) -> Tensor:
        """``x`` with NaN where a pixel is missing."""
        return x if self.missing is None else x.masked_fill(self.missing, torch.nan)

    def _mask(self, missing: Array) -> Tensor | None:
        mask = as_tensor(missing, "missing").to(self.pixels.device)
        if mask.shape[-2:] != self.pixels.shape[-2:]:
            raise ValueError(
                f"missing has shape {tuple(missing.shape)} and the input "
                f"{tuple(self._input.shape)}; their height and width must agree"
            )
        if mask.dtype != torch.bool:
            values = mask.to(torch.float32)
            if not ((values == 0) | (values == values.max())).all():
                raise ValueError("missing has more than two values; give a boolean mask")
            mask = values != 0
        mask = broadcast_map(mask, self.pixels.shape, "missing")
        return mask.expand(len(self.pixels), -1, -1, -1) if mask.any() else None

    def level(self, value: Any, name: str, *, zero: bool = True, power: int = 0) -> Tensor:
        """A checked float or ``(B,)`` in the input's unit to this power, as ``(B, 1, 1, 1)``."""
        if isinstance(value, (np.ndarray, list, tuple)):
            value = torch.as_tensor(np.array(value))
        check_level(value, name, zero=zero)
        levels = sigma_argument(value, self.pixels, name).expand(len(self.pixels), 1, 1, 1)
        return levels if self._unit is None else levels / self._unit**power

    def sigma(self, given: Any) -> Tensor:
        if given is None:
            return estimate_sigma(self.measured).view(-1, 1, 1, 1)
        return self.level(given, "sigma", power=1)

    def run(self, function: Callable[..., Tensor], *others: Tensor, overlap: int = 72) -> Tensor:
        return tiled(function, self.pixels, *others, tile=self.tile, overlap=overlap)

    def finish(self, result: Tensor, *, keep: Tensor | None = None, is_mask: bool = False) -> Any:
        """The result as the input's kind; where ``keep`` is set, the input's own values."""
        if self._unit is not None and not is_mask:
            result = result * self._unit
        if not is_finite(result):
            raise FloatingPointError(
                "the solver diverged and its result is not finite; check sigma and the input's "
                "range, or compute in float64"
            )
        out = _to_dtype(result, self._tensor.dtype)
        if keep is not None:
            out = _select(keep, self._tensor.reshape(out.shape), out)
        out = out.reshape(out.shape[4 - self._tensor.ndim :])
        if isinstance(self._input, Tensor):
            return out
        array = out.detach().numpy()
        if array.ndim == 3:
            lost_channels = len(array) != self._input.shape[2]
            array = array[0] if lost_channels else np.moveaxis(array, 0, 2)
        return np.ascontiguousarray(array, self._input.dtype)


def _select(keep: Tensor, kept: Tensor, other: Tensor) -> Tensor:
    """``torch.where``, which lacks the wide unsigned types."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    if kept.dtype not in signed:
        return torch.where(keep, kept, other)
    return torch.where(keep, kept.view(signed[kept.dtype]), other.view(signed[kept.dtype])).view(
        kept.dtype
    )
