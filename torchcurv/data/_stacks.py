"""Several measurements of one image, each with its own operator, as a single one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._utils.modes import is_list
from ._operators import Measurements


def operators_in(operator: Any, y: Any) -> list[Any] | None:
    """Those of a list or of deepinv's stacked physics; None for a single operator.

    Two callables are a pair (forward, adjoint), unless the data is a list too: then the second
    must be more than a bare function, or else stand in a list and not in a tuple.
    """
    items = getattr(operator, "physics_list", operator)
    if not isinstance(items, (list, tuple)):
        return None
    if items is operator and len(items) == 2 and callable(items[0]):
        is_whole = any(hasattr(items[1], name) for name in ("A", "adjoint", "rmatvec"))
        is_whole |= isinstance(items, list) and is_list(y) and any(hasattr(x, "ndim") for x in y)
        if items[1] is None or (callable(items[1]) and not (is_whole and is_list(y))):
            return None
    return list(items)


def one_for_each(value: Any, count: int, name: str) -> list[Any]:
    """A list of that length, from a list or from None."""
    if value is None:
        return [None] * count
    if not is_list(value) or len(value) != count or count == 0:
        found = f"has {len(value)} items" if is_list(value) else f"is one {type(value).__name__}"
        raise ValueError(f"{name} {found}, but there are {count} operators; give one for each")
    return [value[k] for k in range(count)]


def stacked(parts: Sequence[Measurements]) -> Measurements:
    first = parts[0]
    if any(part.init is not None for part in parts):
        first = first._replace(init=next(p.init for p in parts if p.init is not None))
    for k, part in enumerate(parts):
        kinds = [(tuple(p.back_projection.shape), p.layout.dtype.is_complex) for p in (first, part)]
        if kinds[0] != kinds[1]:
            images = [f"{'complex' if z else 'real'} images of shape {s}" for s, z in kinds]
            raise ValueError(f"operator 0 takes {images[0]}, but operator {k} takes {images[1]}")
    sizes = [part.data.shape[1:].numel() for part in parts]

    def joined(pieces: Sequence[Tensor]) -> Tensor:
        flat = torch.cat([piece.flatten(1) for piece in pieces], 1)
        return flat.reshape(len(flat), *(1,) * (first.data.ndim - 2), sum(sizes))

    def adjoint(r: Tensor) -> Tensor:
        pieces = zip(parts, r.flatten(1).split(sizes, 1), strict=True)
        images = [part.operator[1](piece.reshape(part.data.shape)) for part, piece in pieces]
        return sum(images[1:], images[0])

    def filled(values: Sequence[Tensor | None], default: float, dtype: torch.dtype) -> Any:
        if all(value is None for value in values):
            return None
        whole = [torch.full_like(part.data, default, dtype=dtype) for part in parts]
        return joined([x if v is None else v.to(dtype) for v, x in zip(values, whole, strict=True)])

    return Measurements(
        joined([part.data for part in parts]),
        (lambda u: joined([part.operator[0](u) for part in parts]), adjoint),
        sum((part.back_projection for part in parts[1:]), first.back_projection),
        first.layout._replace(data=tuple(part.layout.data[0] for part in parts)),
        filled([part.missing for part in parts], False, torch.bool),
        filled([part.weights for part in parts], 1, first.data.dtype),
        first.init,
    )
