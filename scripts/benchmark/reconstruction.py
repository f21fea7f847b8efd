"""``tc.reconstruct`` and ``tc.deblur``, with one set of defaults."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from statistics import mean
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.signal import fftconvolve
from skimage.restoration import richardson_lucy

import torchcurv as tc

from .. import problems, scenes
from ..peers import climb
from ..report import fastest, seconds, table
from ..reproduce.common import draw
from .files import peak_megabytes
from .volumes import brain_crop


@torch.no_grad()
def reconstruct(args: Namespace) -> None:
    cases = problems.simulated(args.data)
    cases |= {"tooth": problems.tooth(args.data), "brain": problems.brain(args.data)}
    learned = "auto", "learned-curvature", "curvnet"
    runs: dict[str, tuple[Any, bool]] = {f"{m}, sigma given": (m, True) for m in learned}
    runs |= {m: (m, False) for m in (*learned, "elastica", "gaussian-curvature", "tv")}
    runs = {name: run for name, run in runs.items() if not args.only or name in args.only}
    if args.weights:
        runs = {path.parent.name: (tc.load(path), True) for path in args.weights}

    def rows() -> Iterator[tuple[object, ...]]:
        for name, (method, told) in runs.items():
            images = {
                key: tc.reconstruct(p.y, p.operator, p.sigma if told else None, method=method)
                for key, p in cases.items()
            }
            scores = [cases[key].score(u) for key, u in images.items()]
            images["brain"] = images["brain"].abs() / images["brain"].abs().quantile(0.995)
            lines = [{k: u[min(i, len(u) - 1)] for k, u in images.items()} for i in (0, 1)]
            draw(args.output / f"reconstruct, {name}.png", *lines)
            yield name, *scores[:4], mean(scores[:4]), *scores[4:]

    names = list(cases)
    table("Reconstruction, dB", ("", *names[:4], "mean", *names[4:]), rows())


@torch.no_grad()
def faults(args: Namespace) -> None:
    """A CT scan of a phantom from 48 views, with each fault alone."""
    x = F.avg_pool2d(0.6 * scenes.shapes(256)[None, None] + 0.4 * scenes.circles()[None, None], 4)
    ct = problems.scanner(64, torch.arange(48) * 180 / 48, 96, 1.0)
    clean, score = ct[0](x), problems.against(x)
    peak = float(clean.max())
    faint, photons = tc.noise.gaussian(clean, 0.005 * peak), 200 * torch.exp(-4 * clean / peak)
    cases = {
        "none": faint,
        "200 photons a ray": -(torch.poisson(photons).clamp(min=0.5) / 200).log() * peak / 4,
        "0.3 % of outliers": faint + 2 * peak * (torch.rand_like(clean) < 0.003),
        "a tenth of the columns off": faint
        + 0.05 * peak * torch.randn(96) * (torch.rand(96) < 0.1),
    }
    rows, pictures = [], []
    for name, y in cases.items():
        calls = [partial(tc.reconstruct, y, ct, weights=w) for w in (torch.ones(1), None)]
        with warnings.catch_warnings(action="ignore"):
            (even, found), (before, after) = (call() for call in calls), fastest(*calls)
        rows.append((name, score(even), score(found), after / before))
        pictures.append({name: even, "with the weights found": found})
    table("Faults in CT, dB", ("fault", "even weights", "found", "times as long"), rows)
    draw(args.output / "faults.png", *pictures)


@torch.no_grad()
def deconvolution(args: Namespace) -> None:
    shots, methods = problems.shaken(args.data), args.only or ("tv", "elastica", "curvnet", "auto")
    results = {m: [tc.deblur(x, k, method=m) for x, k, _ in shots] for m in methods}
    results = {"input": [x for x, _, _ in shots]} | results
    sharp = [x for _, _, x in shots]
    scores = [mean(map(problems.registered_psnr, images, sharp)) for images in results.values()]
    table(f"Real camera shake ({len(shots)}), told nothing, dB", list(results), [scores])
    draw(args.output / "shake.png", *({m: u[i] for m, u in results.items()} for i in (3, 9)))

    depth, down, along = scenes.voxels(9)
    psf = torch.exp(-((depth / 2.4) ** 2) - (down**2 + along**2) / 1.6**2)
    psf, whole = psf / psf.sum(), brain_crop(args).reshape(1, 96, 96, 96)[:, 12:84, 12:84, 12:84]
    soft = tc.noise.gaussian(F.conv3d(whole, psf[None, None])[0], 0.02, seed=0)
    truth = whole[0, 4:-4, 4:-4, 4:-4]

    def score(u: torch.Tensor) -> float:
        return float(-10 * (u - truth).square().mean().log10())

    ours = (score(tc.deblur(soft, psf, method=m, volume=True)) for m in methods)
    header = "input", "Richardson–Lucy, tuned", *methods
    theirs = climb(lambda steps: score(_lucy(soft, psf, round(steps))), 12, 1.4)
    table("A blurred brain, 64³, dB", header, [(score(soft), theirs, *ours)])


@torch.no_grad()
def photons(args: Namespace) -> None:
    """Blurred counts with a read noise of one photon. Each image is cut from a larger scene."""
    brain = brain_crop(args).reshape(96, 96, 96)
    stars = 50 + (torch.rand(140, 140) < 0.002) * 10 ** (2.5 + 3 * torch.rand(140, 140))
    flat = tc.widefield_psf(1.3, 0.52, 1.515, (0.05, 0.05), (13, 13))
    deep = tc.widefield_psf(1.3, 0.52, 1.515, (0.25, 0.08, 0.08), (9, 13, 13))
    cases = {
        "A portrait, 60 photons": (60 * scenes.portrait()[0, 40:180, 60:200], flat),
        "Stars on a sky of 50": (stars, flat),
        "A brain, 32×64×64, 100 photons": (100 * brain[28:68, 10:86, 10:86].clamp(min=0), deep),
    }

    def row(scene: torch.Tensor, psf: torch.Tensor) -> tuple[float, ...]:
        light = (F.conv3d if psf.ndim == 3 else F.conv2d)(scene[None], psf[None, None])[0]
        truth, found = scene[tuple(slice(n // 2, -(n // 2)) for n in psf.shape)], []
        y = torch.poisson(light) + torch.randn_like(light)

        def score(u: torch.Tensor) -> float:
            return float(-10 * ((u - truth) / truth.max()).square().mean().log10())

        lucy = partial(_lucy, y, psf)
        best = max((2**k for k in range(10 if y.ndim == 2 else 6)), key=lambda n: score(lucy(n)))
        ratio = seconds(lambda: found.append(tc.deblur(y, psf))) / seconds(lambda: lucy(best))
        return score(y), score(lucy(best)), score(found[0]), float(found[0].sum() / y.sum()), ratio

    header = "", "input", "Richardson–Lucy", "deblur", "light", "times as long"
    table("Photon counts, dB", header, ((name, *row(*case)) for name, case in cases.items()))


def _stack() -> tuple[torch.Tensor, ...]:
    """Nuclei in 32×256×256 voxels: the truth, its counts through a widefield PSF, and that PSF."""
    draw = torch.Generator().manual_seed(0)
    z, y, x = torch.meshgrid(*(torch.arange(n) - n / 2 for n in (32, 64, 64)), indexing="ij")
    nuclei = ((z / 7) ** 2 + (y / 17) ** 2 + (x / 13) ** 2 < 1).repeat(1, 4, 4)
    grain = F.avg_pool3d(torch.randn(1, 32, 256, 256, generator=draw), (3, 5, 5), 1, (1, 2, 2))
    truth = 5 + 200 * F.avg_pool2d(nuclei * (1 + 0.6 * (grain[0] > 0)), 3, 1, 1)
    psf = tc.widefield_psf(1.3, 0.52, 1.515, (0.25, 0.1, 0.1), (17, 33, 33))
    light = fftconvolve(np.pad(truth.numpy(), ((8, 8), (16, 16), (16, 16)), "wrap"), psf, "valid")
    counts = torch.poisson(torch.from_numpy(light), draw)
    return truth, counts + 3 * torch.randn(counts.shape, generator=draw), psf


def _lucy(y: torch.Tensor, psf: torch.Tensor, steps: int) -> torch.Tensor:
    """With a mirrored margin as wide as the PSF, since scikit-image takes zeros past the edge."""
    padded = np.pad(y.numpy().clip(1e-3), [(n, n) for n in psf.shape], "symmetric")
    u = richardson_lucy(padded, psf.numpy(), steps, clip=False)
    return torch.from_numpy(u[tuple(slice(n, -n) for n in psf.shape)])


@torch.no_grad()
def _timed_stack(method: str, steps: int) -> None:
    truth, y, psf = _stack()
    found = []
    time = seconds(lambda: found.append(_lucy(y, psf, steps) if steps else tc.deblur(y, psf)))
    score = -10 * ((found[0] - truth) / truth.max()).square().mean().log10()
    print(f"{method}: {score:.2f} dB in {time:.0f} s", end=", ", flush=True, file=sys.stderr)


def stack(args: Namespace) -> None:
    """Each runs in a process of its own, for its peak memory."""
    truth, y, psf = _stack()
    best = min((8, 16, 32, 64), key=lambda n: float((_lucy(y, psf, n) - truth).square().mean()))
    for call in ((f"Richardson–Lucy, {best} iterations", best), ("deblur", 0)):
        code = f"from {__name__} import _timed_stack; _timed_stack{call}"
        print(f"{peak_megabytes('-c', code):.0f} MiB", file=sys.stderr)
