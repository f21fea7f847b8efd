"""Problems on which others have published results, by the protocols of Hertrich and others'
comparison of learned regularisers (repository johertrich/LearnedRegularizers).
"""

import itertools
import math
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from statistics import mean

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchcurv as tc
from torchcurv.ops._linear import with_adjoint

from ..problems import Map
from ..report import table
from ..reproduce.common import draw

_SIDE, _VIEWS, _RAY_NOISE = 362, 60, 0.7


def _images(args: Namespace, name: str) -> list[Tensor]:
    """As Pillow makes them grey, which the protocol does."""
    paths = sorted((args.data / "published" / name).glob("*.*g"))
    if not paths:
        raise SystemExit(f"--data {args.data} must hold images in published/{name}/")
    return [
        torch.tensor(np.array(Image.open(p).convert("L")) / 255).float()[None, None] for p in paths
    ]


def _scanner() -> tuple[Map, Map]:
    """deepinv's ``Tomography(circle=False, normalize=False)`` as a matrix, which is far quicker.

    That turns the padded image by bilinear interpolation, and sums along one axis.
    """
    wide = math.ceil(math.sqrt(2) * _SIDE)
    at, margin = torch.arange(wide) - (wide - 1) / 2, wide // 2 - _SIDE // 2
    views = []
    for turn in torch.polar(torch.ones(_VIEWS), torch.arange(_VIEWS) * (-math.pi / _VIEWS)):
        points = torch.view_as_real(turn * (at + 1j * at[:, None])) + (wide - 1) / 2 - margin
        corners = points.floor() + torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None, None]
        weights = (1 - (points - corners).abs()).prod(-1)
        inside = ((corners >= 0) & (corners < _SIDE)).all(-1)
        pixels = corners[inside].long() @ torch.tensor([1, _SIDE])
        places = torch.stack((inside.nonzero()[:, 2], pixels))
        views.append(torch.sparse_coo_tensor(places, weights[inside], (wide, _SIDE**2)).coalesce())
    rows = (m.to_sparse_csr() for m in (torch.cat(views), torch.cat(views).t()))
    ahead, back = (  # Narrow indices halve the time.
        torch.sparse_csr_tensor(m.crow_indices().int(), m.col_indices().int(), m.values(), m.shape)
        for m in rows
    )
    return with_adjoint(
        lambda u: (ahead @ u.flatten()).view(1, 1, _VIEWS, wide),
        lambda y: (back @ y.flatten()).view(1, 1, _SIDE, _SIDE),
    )


def _score(u: Tensor, x: Tensor, peak: Tensor | float = 1.0) -> float:
    return float(tc.metrics.psnr(u / peak, x / peak))


@torch.no_grad()
def bsd68(args: Namespace) -> None:
    """``--weights`` names priors from ``train/fit_prior.py``, in place of the shipped methods."""
    runs = {m: {"method": m} for m in ("learned-curvature", "curvnet")}
    runs = {path.parent.name: {"prior": tc.load(path)} for path in args.weights} or runs
    photos = _images(args, "bsd68")
    rows = (
        (
            name,
            mean(
                _score(tc.denoise(tc.noise.gaussian(x, 0.1, seed=0), 0.1, **own), x) for x in photos
            ),
        )
        for name, own in runs.items()
    )
    table(f"BSD68 ({len(photos)}) at a sigma of 0.1", ("", "dB"), rows)


@torch.no_grad()
def chest(args: Namespace) -> None:
    slices, scanner = _images(args, "chest"), _scanner()
    scans = [tc.noise.gaussian(scanner[0](x), _RAY_NOISE, seed=0) for x in slices]

    def rows() -> Iterator[tuple[object, ...]]:
        for method in ("learned-curvature", "auto"):
            images = [tc.reconstruct(y, scanner, _RAY_NOISE, method=method) for y in scans]
            scores = [_score(u, x, x.max()) for u, x in zip(images, slices, strict=True)]
            draw(
                args.output / f"chest, {method}.png", {"truth": slices[0][0], method: images[0][0]}
            )
            yield method, *scores, mean(scores)

    table("Chest slices from 60 views, dB", ("", *map(str, range(len(slices))), "mean"), rows())


def adaptation(args: Namespace) -> None:
    """Each slice that ``--only`` numbers, or else the last, after adapting on the others."""
    slices, scanner = _images(args, "chest"), _scanner()

    def rows() -> Iterator[tuple[object, ...]]:
        for k in map(int, args.only or [len(slices) - 1]):
            x, began = slices[k], time.perf_counter()
            prior = tc.adapt(slices[:k] + slices[k + 1 :], scanner, _RAY_NOISE)
            minutes, y = (
                (time.perf_counter() - began) / 60,
                tc.noise.gaussian(scanner[0](x), _RAY_NOISE, seed=0),
            )
            run = partial(tc.reconstruct, y, scanner, _RAY_NOISE)
            runs = itertools.product(("auto", "learned-curvature"), (None, prior))
            yield k, minutes, *(_score(run(method=m, prior=own), x, x.max()) for m, own in runs)

    header = "slice", "minutes", "auto", "adapted", "learned-curvature", "adapted"
    table("tc.adapt, dB", header, rows())
