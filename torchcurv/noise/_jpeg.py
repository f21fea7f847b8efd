"""What JPEG compression does to pixels, with the example tables of ITU-T T.81, annex K."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._filters import enlarged, reduced
from ..ops._transforms import cosine_basis

_LUMA = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)
_CHROMA_CORNER = ((17, 18, 24, 47), (18, 21, 26, 66), (24, 26, 56, 99), (47, 66, 99, 99))


def _quantised(x: Tensor, table: Tensor, quality: float) -> Tensor:
    steps = (table * (2 - quality / 50)).round().clamp(min=1) / 255
    height, width = x.shape[-2:]
    padded = F.pad(x, (0, -width % 8, 0, -height % 8), "replicate")
    blocks, basis = padded.unfold(2, 8, 8).unfold(3, 8, 8), cosine_basis(8, x)
    blocks = basis.T @ ((basis @ blocks @ basis.T / steps).round() * steps) @ basis
    return blocks.transpose(3, 4).reshape(padded.shape)[..., :height, :width]


def compressed(x: Tensor, quality: float, subsample: bool) -> Tensor:
    """A batch in [0, 1] after compression at a quality from 50 to 100."""
    if x.shape[1] != 3:
        return _quantised(x, x.new_tensor(_LUMA), quality)
    red, green, blue = x.split(1, 1)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    chroma = torch.cat(((blue - luma) / 1.772, (red - luma) / 1.402), 1)
    table = F.pad(x.new_tensor(_CHROMA_CORNER), (0, 4, 0, 4), value=99)
    if subsample:
        chroma = enlarged(_quantised(reduced(chroma, 2), table, quality), 2, x)
    else:
        chroma = _quantised(chroma, table, quality)
    luma = _quantised(luma, x.new_tensor(_LUMA), quality)
    blue, red = luma + 1.772 * chroma[:, :1], luma + 1.402 * chroma[:, 1:]
    return torch.cat((red, (luma - 0.299 * red - 0.114 * blue) / 0.587, blue), 1)
