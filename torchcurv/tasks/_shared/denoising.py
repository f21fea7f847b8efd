"""A job whose pixels are all like a picture, since denoisers measure the whole of each image."""

from collections.abc import Sequence

from torch import nn

from ..._utils.arrays import Array
from ...noise._blanks import spikes
from ...solvers import Solver
from .fill import mirror_fill, pyramid_fill
from .job import Job


class DenoisingJob(Job):
    """What is missing along the frame mirrors the picture, noise and all."""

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
        if self.is_empty:
            return
        found = spikes(self.observed(self.pixels)) if skips_spikes and not is_solver else None
        if found is not None:
            self.missing = found if self.missing is None else self.missing | found
            self.pixels = pyramid_fill(self.pixels, self.missing)
        if self.missing is not None:
            self.pixels = mirror_fill(self.pixels, self.missing)
