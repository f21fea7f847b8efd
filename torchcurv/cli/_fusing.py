"""Whether a job is long enough to repay compiling, by the rough costs of its device."""

from typing import NamedTuple

import torch


class Saving(NamedTuple):
    """What the fused path saves in one call of a task."""

    nanoseconds: float
    """For each sample, on a CPU."""
    launches: int
    """Of kernels, on a GPU."""


class Costs(NamedTuple):
    speed: float
    """How many times as fast as a CPU the device streams through memory."""
    launch: float
    """Seconds to launch a kernel. A small batch waits for that, and not for memory."""
    compilation: float
    """Seconds, from an empty cache."""


SAVINGS = {
    "curvnet": Saving(50, 200),
    "tv": Saving(30, 1000),
    "elastica": Saving(90, 2000),
    "gaussian-curvature": Saving(180, 2000),
    "bcaf": Saving(150, 2000),
    "bca": Saving(300, 2000),
    "learned-curvature": Saving(3000, 10_000),
    "deblur": Saving(150, 10_000),
}
# CUDA's figures are estimates from an H100's bandwidth. Inductor is still a prototype on MPS.
_COSTS = {"cpu": Costs(1, 0, 30), "cuda": Costs(150, 8e-6, 60)}


def repays(saving: Saving, device: torch.device, samples: int, batches: float) -> bool:
    if (costs := _COSTS.get(device.type)) is None:
        return False
    streaming = samples * saving.nanoseconds * 1e-9 / costs.speed
    return max(streaming, batches * saving.launches * costs.launch) > costs.compilation
