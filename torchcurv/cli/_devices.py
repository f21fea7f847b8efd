"""Which device this process computes on, and the traffic to and from it."""

import os
from collections.abc import Callable

import torch
from torch import Tensor

from ._work import Part

_LARGEST_AHEAD = 1 << 24  # Samples. A larger file waits on the host for its turn.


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


class Link:
    """On CUDA, copies go through pinned memory on a stream of their own, beside the solve."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.enter()
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None

    def enter(self) -> None:
        """Each thread must name its GPU, or pinning memory opens a context on the first one."""
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)

    def send_ahead(self, part: Part) -> None:
        """Start the upload, from a reading thread."""
        if self._stream is not None and part.images.numel() <= _LARGEST_AHEAD:
            with torch.cuda.stream(self._stream):
                images = part.images.contiguous().pin_memory().to(self.device, non_blocking=True)
                part.ready = images, self._stream.record_event()

    def receive(self, part: Part) -> Tensor:
        """The part's images, where they will be solved."""
        if part.ready is None:
            # MPS has no float64, and narrowing would lose the detail of large values.
            stays = self.device.type == "mps" and part.images.dtype == torch.float64
            return part.images if stays else part.images.to(self.device)
        (images, arrival), part.ready = part.ready, None
        solving = torch.cuda.current_stream(self.device)
        solving.wait_event(arrival)
        images.record_stream(solving)
        return images

    def fetch(self, result: Tensor) -> Callable[[], Tensor]:
        """Start the download, and return what a writing thread calls to wait for it."""
        if self._stream is None or result.numel() > _LARGEST_AHEAD:
            host = result.cpu()
            return lambda: host
        self._stream.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._stream):
            host = torch.empty(result.shape, dtype=result.dtype, pin_memory=True)
            host.copy_(result, non_blocking=True)
            result.record_stream(self._stream)
            arrival = self._stream.record_event()

        def wait() -> Tensor:
            arrival.synchronize()
            return host

        return wait
