"""A job whose pixels are all like a picture, since denoisers measure the whole of each image."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ..._utils.arrays import Array
from ...noise._blanks import spikes
from ...noise._mosaic import find_mosaics, side_by_side
from ...noise._profile import NoiseProfile
from ...noise._units import Noise
from ...solvers import Solver
from .fill import mirror_fill, pyramid_fill
from .job import Job


class DenoisingJob(Job):
    """What is missing along the frame mirrors the picture, noise and all.

    The four planes of a raw Bayer frame lie side by side until the job is finished.
    """

    def __init__(
        self,
        x: Array,
        missing: Array | None,
        tile: int | None,
        volume: bool | None,
        spacing: Sequence[float] | None,
        method: str | nn.Module,
        *,
        fills: bool = True,
        skips_spikes: bool = True,
    ) -> None:
        """With ``skips_spikes``, a few extreme pixels count as missing, and so stay as they are."""
        is_solver = isinstance(method, Solver)
        super().__init__(x, missing, tile, volume, spacing, not is_solver, fills)
        self._mosaics = find_mosaics(self.pixels) if isinstance(method, str) else None
        if self.is_empty:
            return
        if self._mosaics is not None:
            self.pixels = side_by_side(self.pixels, self._mosaics)
            if self.missing is not None:
                self.missing = side_by_side(self.missing, self._mosaics)
                self.pixels = pyramid_fill(self.pixels, self.missing)
        found = spikes(self.observed(self.pixels)) if skips_spikes and not is_solver else None
        if found is not None:
            self.missing = found if self.missing is None else self.missing | found
            self.pixels = pyramid_fill(self.pixels, self.missing)
        if self.missing is not None:
            self.pixels = mirror_fill(self.pixels, self.missing)

    def given_noise(self, sigma: Any, profile: NoiseProfile | None = None) -> Noise | None:
        noise = super().given_noise(sigma, profile)
        return side_by_side(noise, self._mosaics) if isinstance(noise, Tensor) else noise

    def _in_own_order(self, x: Tensor) -> Tensor:
        return super()._in_own_order(side_by_side(x, self._mosaics, undo=True))
