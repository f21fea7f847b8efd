"""Samples that worker processes make ahead, and that reach the device without a wait."""

import dataclasses
import os
from collections.abc import Callable, Generator, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

T = TypeVar("T")

_MOST_WORKERS = 12  # The costliest batches take about ten times as long as a GPU's step.


def default_workers(device: torch.device) -> int:
    """On a CPU the model needs every core. Beside a GPU, each rank takes its share of the rest."""
    if device.type == "cpu":
        return 0
    usable = getattr(os, "sched_getaffinity", None)  # Only Linux has it.
    cores = len(usable(0)) if usable else os.cpu_count() or 1
    return max(0, min(_MOST_WORKERS, cores // int(os.environ.get("LOCAL_WORLD_SIZE", "1")) - 1))


def _mapped(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply a function to each tensor in nested tuples, dicts and dataclasses."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, dict):
        return {name: _mapped(function, value) for name, value in tree.items()}
    if isinstance(tree, tuple):
        items = [_mapped(function, item) for item in tree]
        return tuple(items) if type(tree) is tuple else type(tree)(*items)
    if dataclasses.is_dataclass(tree) and not isinstance(tree, type):
        return dataclasses.replace(tree, **_mapped(function, vars(tree)))
    return tree


def moved(batch: T, device: torch.device) -> T:
    """A copy from pinned memory joins CUDA's queue; any other waits until that is empty."""
    if device.type != "cuda":
        return _mapped(lambda x: x.to(device), batch)
    return _mapped(lambda x: x.contiguous().pin_memory().to(device, non_blocking=True), batch)


class _Source(Dataset[T], Generic[T]):
    def __init__(self, make: Callable[[Any], T]) -> None:
        self.make = make

    def __getitem__(self, key: Any) -> T:
        return self.make(key)


def _unchanged(item: T) -> T:
    return item


def made_ahead(
    make: Callable[[Any], T], keys: Sequence[Any], workers: int
) -> Generator[T, None, None]:
    """``make(key)`` for each key in turn. It must be a pure function, and must pickle.

    Threads would not serve, since the samples draw from torch's global generator.
    """
    yield from DataLoader(
        _Source(make),
        batch_size=None,
        sampler=keys,
        num_workers=workers,
        collate_fn=_unchanged,
        generator=torch.Generator(),
    )
