"""What a step sees of one call: the data, the parameter values and the extra arguments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._checks import as_batch, broadcast_map
from ..ops._differences import Boundary
from ..ops._spectral import Spectrum


def map_tensors(function: Callable[..., Tensor], tree: Any, *others: Any) -> Any:
    """Apply ``function`` to each tensor in nested tuples and dicts; other leaves pass through."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    if isinstance(tree, dict):
        return {k: map_tensors(function, v, *(o[k] for o in others)) for k, v in tree.items()}
    if isinstance(tree, tuple):
        items = [map_tensors(function, *group) for group in zip(tree, *others, strict=True)]
        return tuple(items) if type(tree) is tuple else type(tree)(*items)
    return tree


def tensors_in(tree: Any) -> list[Tensor]:
    if isinstance(tree, (dict, tuple)):
        items = tree.values() if isinstance(tree, dict) else tree
        return [leaf for item in items for leaf in tensors_in(item)]
    return [tree] if isinstance(tree, Tensor) else []


@dataclass
class Problem:
    """All tensors have four axes, of which the first is the batch or has size one."""

    f: Tensor
    values: dict[str, Any]
    """Parameters (a tuple of tensors where each iteration has its own) and extra arguments."""
    scheduled: tuple[str, ...]
    boundary: Boundary
    tables: Spectrum | None

    def __getitem__(self, name: str) -> Any:
        return self.values.get(name)

    @property
    def spectrum(self) -> Spectrum:
        assert self.tables is not None, "this solver declares that it needs no spectrum"
        return self.tables

    def at(self, iteration: int) -> "Problem":
        """With the values of one iteration; past the end of a schedule its last value holds."""
        if not self.scheduled:
            return self
        now = {n: self.values[n][min(iteration, len(self.values[n]) - 1)] for n in self.scheduled}
        return replace(self, values={**self.values, **now}, scheduled=())

    def images(self, start: int, stop: int) -> "Problem":
        """The same problem for a slice of the batch."""

        def cut(x: Tensor) -> Tensor:
            return x if x.shape[0] == 1 else x[start:stop]

        return replace(self, f=cut(self.f), values=map_tensors(cut, self.values))


def image_argument(value: Tensor, like: Tensor, name: str) -> Tensor:
    """An extra argument with one value for each pixel of ``like``, expanded to its shape."""
    batch = as_batch(value, name).to(like.device, like.dtype)
    return broadcast_map(batch, like.shape, name).expand_as(like).contiguous()


def mask_argument(missing: Tensor, f: Tensor) -> Tensor:
    if not isinstance(missing, Tensor) or missing.dtype != torch.bool:
        kind = missing.dtype if isinstance(missing, Tensor) else type(missing).__name__
        raise TypeError(f"missing is {kind}; give a boolean tensor, True where a pixel is unknown")
    if missing.shape[-2:] != f.shape[-2:]:
        raise ValueError(
            f"missing has shape {tuple(missing.shape)}; its last two axes must be the image's, "
            f"{tuple(f.shape[-2:])}"
        )
    return broadcast_map(missing.to(f.device), f.shape, "missing")


def kernel_argument(kernel: Tensor, f: Tensor) -> Tensor:
    batch = as_batch(kernel, "kernel").to(f.device, f.dtype)
    return broadcast_map(batch, (*f.shape[:2], *batch.shape[2:]), "kernel")
