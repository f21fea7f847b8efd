"""What the parts share: the solvers and tasks, and the pictures that they are given."""

import runpy
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.cbook import get_sample_data
from PIL import Image
from torch import Tensor

import torchcurv as tc

SOLVERS = {
    name: kind
    for name in tc.__all__
    if isinstance(kind := getattr(tc, name), type)
    and issubclass(kind, tc.Solver)
    and kind is not tc.Solver
}


def photograph() -> Tensor:
    """matplotlib's sample, ``(3, 600, 512)``."""
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as image:
        return torch.from_numpy(np.array(image)).permute(2, 0, 1) / 255


def noisy(*shape: int, seed: int = 0) -> Tensor:
    """A batch of that photograph, or a volume of it, under white noise and above zero."""
    image = photograph()[None, :, 100:356, 130:386]
    image = image if shape[1] == 3 else image.mean(1, keepdim=True)
    image = F.interpolate(image, shape[-2:], mode="bilinear", antialias=True)
    clean = (image[:, :, None] if len(shape) == 5 else image).expand(shape)
    return tc.noise.gaussian(0.25 + 0.5 * clean, 0.04, seed=seed)


def holes(x: Tensor) -> Tensor:
    """A small square in every cell of 64×64."""
    rows, cols = (torch.arange(n, device=x.device) % 64 // 6 == 1 for n in x.shape[-2:])
    return rows[:, None] & cols


def scan(x: Tensor) -> tuple[Tensor, tuple[Callable[[Tensor], Tensor], ...]]:
    """MRI that keeps the centre of k-space and every third line: the data, and the operator."""
    line = torch.arange(width := x.shape[-1], device=x.device)
    kept = (line % 3 == 0) | (torch.minimum(line, width - line) < width / 12)
    pair = (
        lambda u: kept * torch.fft.fft2(u, norm="ortho"),
        lambda k: torch.fft.ifft2(kept * k, norm="ortho").real,
    )
    return pair[0](x), pair


TASKS: dict[str, Callable[..., Tensor]] = {
    "denoise": tc.denoise,
    **{
        f"denoise by {method}": partial(tc.denoise, method=method)
        for method in ("learned-curvature", "elastica", "gaussian-curvature", "tv")
    },
    "denoise_poisson_gaussian": tc.denoise_poisson_gaussian,
    "despeckle": tc.despeckle,
    "smooth_surface": tc.smooth_surface,
    "segment": tc.segment,
    "segment, with a background": partial(tc.segment, background=True),
    "inpaint": lambda x, **options: tc.inpaint(x, holes(x), **options),
    "deblur": lambda x, **options: tc.deblur(x, x.new_ones(3, 3), **options),
    "reconstruct": lambda x, **options: tc.reconstruct(*scan(x), **options),
}


def command(*arguments: Any) -> None:
    """Run ``torchcurv`` in this process."""
    words: Sequence[str] = ["torchcurv", *map(str, arguments)]
    try:
        with mock.patch.object(sys, "argv", words):
            runpy.run_module("torchcurv", run_name="__main__")
    except SystemExit as end:
        if end.code:
            raise RuntimeError(f"torchcurv {arguments[0]} ended with status {end.code}") from None
