"""Which device, and which share of the work, this process has."""

import contextlib
import datetime
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist


def pick_device(name: str) -> torch.device:
    """Under ``torchrun``, each local rank takes its own CUDA device."""
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available(),
        "cpu": True,
    }
    if name == "auto":
        name = next(kind for kind, there in present.items() if there)
    elif not present[name]:
        raise ValueError(f"--device {name} is not available here; use --device cpu")
    if name != "cuda":
        return torch.device(name)
    return torch.device(name, int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


@contextlib.contextmanager
def share() -> Iterator[slice]:
    """This rank's share of a list. Ranks leave together, as torchrun stops all when one fails."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
        yield slice(None)
        return
    dist.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield slice(dist.get_rank(), None, dist.get_world_size())
        dist.barrier()
    finally:
        dist.destroy_process_group()
