"""The process group of a job that ``torchrun`` has started."""

import contextlib
import datetime
import os
from collections.abc import Iterator

import torch
import torch.distributed as dist


def backend_for(device: torch.device | None) -> str:
    """NCCL needs a GPU for each rank, and some builds of torch lack it."""
    if device is None or device.type != "cuda" or not dist.is_nccl_available():
        return "gloo"
    here = int(os.environ.get("LOCAL_WORLD_SIZE", os.environ.get("WORLD_SIZE", "1")))
    return "nccl" if here <= torch.cuda.device_count() else "gloo"


@contextlib.contextmanager
def ranks(device: torch.device | None = None) -> Iterator[tuple[int, int]]:
    """This rank and how many there are; ``device`` is where they will exchange tensors, if at all.

    Ranks leave together, as torchrun stops all of them when one ends with an error.
    """
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ:
        yield 0, 1
        return
    if device is not None and device.type == "cuda":
        torch.cuda.set_device(device)
    # Ranks that only share out files may finish days apart.
    patience = datetime.timedelta(days=7) if device is None else None
    dist.init_process_group(backend_for(device), timeout=patience)
    try:
        yield dist.get_rank(), dist.get_world_size()
        dist.barrier()
    finally:
        dist.destroy_process_group()
