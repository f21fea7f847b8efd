"""Frozen modules that are built once for each device and dtype, and shared by all calls."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .modes import has_values, traced

M = TypeVar("M", bound=nn.Module)

_built: dict[Hashable, Any] = {}


def cached_module(build: Callable[..., M], like: Tensor, *arguments: Hashable) -> M:
    """``build(*arguments)``, on the device of ``like`` and in its dtype."""
    if not has_values(like) and not traced():
        with torch.device(like.device):  # Only shapes are asked for, and nothing is kept.
            module = build(*arguments, weights=False)
        module.requires_grad_(False)
        return module if like.dtype == torch.float32 else module.to(like.dtype)
    key = build, like.device, like.dtype, arguments
    if key not in _built:
        # A new thread is outside the caller's torch.func transforms, inference mode and tracing.
        with ThreadPoolExecutor(1) as clean:
            made = clean.submit(lambda: build(*arguments).to(*key[1:3]).requires_grad_(False))
        _built[key] = made.result()
    return _built[key]
