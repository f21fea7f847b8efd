"""What all tasks share: any kind of image in, checks, tiles, and the same kind of image out."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._utils import arrays
from ..._utils.arrays import Array
from ..._utils.checks import batch_parameter, check_count, check_finite, check_level, is_finite
from ..._utils.findings import warn_of
from ..._utils.modes import full_precision, has_values, some
from ...noise._blanks import no_readings, solid_areas
from ...noise._estimate import profile_of
from ...noise._profile import NoiseProfile, rescaled
from ...noise._units import Noise, noise_argument, sigma_layout
from ...ops._lattice import check_spacing
from ...ops._pointwise import spatial, within
from .fill import pyramid_fill
from .tiling import LEAST_TILE, tiled

Image = TypeVar("Image", Tensor, np.ndarray)


def _safe_unit(x: Tensor, name: str) -> Tensor | None:
    """A power of two for each image whose squares could leave the float range; None if none.

    The same look at the values finds any that is not finite.
    """
    if len(x) == 0 or not has_values(x):
        return None
    x = x.detach()
    size = torch.maximum(x.amax(within(x), keepdim=True), -x.amin(within(x), keepdim=True))
    extreme = (size != 0) & ~((size >= 1e-4) & (size <= 1e7))
    if not extreme.any():
        return None
    check_finite(x, name)
    return torch.where(extreme, size.log2().floor().exp2(), 1)


class Job:
    """One call of a task. ``pixels`` is its input as a finite float batch of images or volumes."""

    def __init__(
        self,
        x: Array,
        missing: Array | None,
        tile: int | None,
        volume: bool | None = False,
        spacing: Sequence[float] | None = None,
        turn: bool = True,
        fills: bool = False,
    ) -> None:
        """With ``turn``, a volume's slices come first in ``pixels``, wherever they were.

        With ``fills``, padding counts as missing, and so does a fill value far from all others.
        """
        self.dims = arrays.spatial_dims(x, volume)
        if spacing is not None and self.dims == 2:
            raise ValueError(f"spacing={spacing!r} is for volumes; pass volume=True, or drop it")
        steps = check_spacing(spacing, 3)
        self._input, self._tensor = x, arrays.as_tensor(x, "input", self.dims)
        known = arrays.float_batch(self._tensor, self.dims)
        self.tile = None if tile is None else check_count(tile, "tile", LEAST_TILE)
        self.missing = None if missing is None else arrays.missing_mask(missing, known, x)
        if self.missing is not None and not some(self.missing):
            self.missing = None
        self.blanks = no_readings(self.observed(known)) if fills else None
        """The padding and the fill values that were found, which ``missing`` includes."""
        if self.blanks is not None:
            self.missing = self.blanks if self.missing is None else self.missing | self.blanks
        if self.missing is not None:
            known = known.masked_fill(self.missing, 0)
        self._axis = arrays.slice_axis(known.shape, steps) if turn else 2
        if self._axis != 2:
            known = self._turned(known).contiguous()
            self.missing = None if self.missing is None else self._turned(self.missing)
            self.blanks = None if self.blanks is None else self._turned(self.blanks)
            k = self._axis - 2
            steps = steps and (steps[k], *steps[:k], *steps[k + 1 :])
        self.spacing = None if steps is None else tuple(step / min(steps) for step in steps)
        """In units of the shortest step."""
        self._unit = _safe_unit(known, "input" if missing is None else "input, outside missing,")
        self.pixels = known if self._unit is None else known / self._unit
        self.is_empty = len(known) == 0
        if self.missing is not None and not self.is_empty:
            self.pixels = pyramid_fill(self.pixels, self.missing)

    def _turned(self, x: Tensor) -> Tensor:
        return x.movedim(self._axis, 2)

    def _in_own_order(self, x: Tensor) -> Tensor:
        """Undo the rearrangement of the pixels."""
        return x if self._axis == 2 else x.movedim(2, self._axis).contiguous()

    def observed(self, x: Tensor) -> Tensor:
        """``x`` with NaN where a pixel is missing: what estimates are made from."""
        return x if self.missing is None else x.masked_fill(self.missing, torch.nan)

    def blank_pixels(self, is_blind: bool) -> Tensor | None:
        """Those to give back as they were: the missing, and solid areas of one exact value.

        A caller who names the noise's level may mean to smooth a drawing, so then only zeros count.
        """
        solid = solid_areas(self.pixels, is_blind)
        if solid is None or self.missing is None:
            return self.missing if solid is None else solid
        return solid | self.missing

    def known_mean(self, x: Tensor) -> Tensor:
        """Of each channel."""
        if self.missing is None:
            return x.mean(spatial(x), keepdim=True)
        known = (~self.missing).sum(spatial(x), keepdim=True).clamp(min=1)
        return x.masked_fill(self.missing, 0).sum(spatial(x), keepdim=True) / known

    def level(self, value: Any, name: str, *, zero: bool = True, power: int = 0) -> Tensor:
        """A checked float or ``(B,)`` in the input's unit to this power, with a batch's axes."""
        if isinstance(value, (np.ndarray, list, tuple)):
            value = torch.as_tensor(np.array(value))
        check_level(value, name, zero=zero)
        if isinstance(value, Tensor):
            if value.ndim > 1 and value.numel() != value.shape[0]:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}; "
                    "give a float or one value for each image"
                )
            value = value.reshape(-1)
        levels = batch_parameter(value, self.pixels, name)
        levels = levels.expand(len(self.pixels), *levels.shape[1:])
        return levels if self._unit is None else levels / self._unit**power

    def given_noise(self, sigma: Any, profile: NoiseProfile | None = None) -> Noise | None:
        """What the caller has said of the noise, in the unit of ``pixels``."""
        if profile is not None:
            if sigma is not None:
                raise ValueError(
                    "sigma and noise were both given; sigma means white noise, so drop one"
                )
            if not isinstance(profile, NoiseProfile):
                raise TypeError(
                    f"noise is a {type(profile).__name__}; give the result of tc.noise.estimate, "
                    "or a level as sigma="
                )
            sigma = profile
        if isinstance(sigma, NoiseProfile):
            found = noise_argument(sigma, self.pixels)
            assert isinstance(found, NoiseProfile)
            return found if self._unit is None else rescaled(found, 1 / self._unit)
        if sigma is None:
            return None
        if isinstance(sigma, (np.ndarray, list, tuple)):
            array = np.array(sigma)
            if isinstance(self._input, np.ndarray) and array.ndim == self.dims + 1:
                array = np.moveaxis(array, -1, 0)[None]
            sigma = torch.as_tensor(array).to(self.pixels.dtype)
        check_level(sigma, "sigma")
        like = self.pixels.movedim(2, self._axis)
        levels = self._turned(batch_parameter(sigma_layout(sigma, like), like, "sigma"))
        return levels if self._unit is None else levels / self._unit

    def in_own_unit(self, profile: NoiseProfile) -> NoiseProfile:
        """A profile of ``pixels`` as one of the input."""
        return profile if self._unit is None else rescaled(profile, self._unit)

    def noise(self, sigma: Any) -> Noise:
        """What the caller has said, or else an estimate."""
        given = self.given_noise(sigma)
        return profile_of(self.observed(self.pixels)) if given is None else given

    def run(self, function: Callable[..., Tensor], *others: Any, **options: Any) -> Tensor:
        with full_precision(self.pixels):
            return tiled(function, self.pixels, *others, tile=self.tile, **options)

    def _result_dtype(self, result: Tensor, keep: Tensor | None) -> torch.dtype:
        """The input's dtype, unless it is an integer type that would lose the result's total."""
        dtype = self._tensor.dtype
        if dtype.is_floating_point or not has_values(result):
            return dtype
        values = result if keep is None else torch.where(keep, result.round(), result)
        is_lossy = arrays.needs_floats(values, dtype)
        warn_of(
            is_lossy,
            f"rounding and clipping to {str(dtype).removeprefix('torch.')} would change the "
            "result's total by over 1 %, so it comes back as floats",
            5,
        )
        return result.dtype if is_lossy.any() else dtype

    def finish(self, result: Tensor, *, keep: Tensor | None = None, is_mask: bool = False) -> Any:
        """The result as the input's kind; where ``keep`` is set, the input's own values."""
        if self._unit is not None and not is_mask:
            result = result * self._unit
        if not is_finite(result):
            raise FloatingPointError(
                "the solver diverged and its result is not finite; check sigma and the input's "
                "range, or compute in float64"
            )
        dtype = self._tensor.dtype if is_mask else self._result_dtype(result, keep)
        out = self._in_own_order(arrays.to_dtype(result, dtype))
        if keep is not None:
            own = self._tensor.reshape(out.shape).to(dtype)
            out = arrays.select(self._in_own_order(keep), own, out)
        out = out.reshape(out.shape[out.ndim - self._tensor.ndim :])
        return (
            out
            if isinstance(self._input, Tensor)
            else arrays.like_array(out, self._input, self.dims)
        )
