"""Quick fills, for pixels whose values must merely not disturb their neighbours."""

import torch
from torch import Tensor

from ..._utils.modes import some
from ...ops._filters import enlarged, reduced


def halve(f: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Average the known pixels of each 2×2 block; a block with none is missing."""
    known = reduced((~missing).to(f.dtype), 2)
    return reduced(f.masked_fill(missing, 0), 2) / known.clamp(min=0.25), known == 0


def _fill_planes(f: Tensor, missing: Tensor) -> Tensor:
    if f.shape[-2:] == (1, 1):
        return f.masked_fill(missing, 0)
    return torch.where(missing, enlarged(_fill_planes(*halve(f, missing)), 2, f), f)


def pyramid_fill(f: Tensor, missing: Tensor) -> Tensor:
    """Give each missing pixel the value of the finest level that knows it; zero if none does.

    In a volume that goes slice by slice, and a slice with no known pixel copies the nearest with.
    """
    f = _fill_planes(f, missing)
    if f.ndim == 4:
        return f
    blank = missing.flatten(3).all(3)
    if not some(blank):
        return f
    at = torch.arange(f.shape[2], device=f.device)
    nearest = ((at[:, None] - at).abs() + len(at) * blank[:, :, None]).argmin(-1)
    return f.gather(2, nearest[..., None, None].expand_as(f))


def mirror_fill(f: Tensor, missing: Tensor) -> Tensor:
    """Mirror each row into the missing runs at its ends, and then the rows into the empty ones."""
    for dim in (-1, -2):
        known, size = ~missing, f.shape[dim]
        first, after = (k.view(torch.uint8).argmax(dim, True) for k in (known, known.flip(dim)))
        length = (size - first - after).int()
        at = torch.arange(size, device=f.device, dtype=torch.int32).view(-1, *(1,) * (-1 - dim))
        turn = (at - first.int()) % (2 * length)
        index = first + torch.minimum(turn, 2 * length - 1 - turn)
        f, missing = f.gather(dim, index.expand_as(f)), missing.all(dim, keepdim=True)
    return f
