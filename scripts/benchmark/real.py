"""Real noise, with nothing given but the image; and inputs that denoising must not harm."""

import itertools
import warnings
from argparse import Namespace
from collections.abc import Iterator

import torch
from torch import Tensor

import torchcurv as tc
from torchcurv.noise._simulate import Random
from torchcurv.training._degradations import degrade
from torchcurv.training._scenes import PAINTERS, TEXTURES, drawn

from .. import peers, scenes
from ..peers import mean_psnr
from ..report import real_pairs, set12, table, with_noise
from .quality import METHODS


@torch.no_grad()
def real_noise(args: Namespace) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name in ("polyu", "cc", "confocal", "widefield", "two-photon", "oct"):
            noisy, clean = real_pairs(args.data, name)
            results = [tc.denoise(x) for x in noisy]
            shift = max(abs(float((u - x).mean())) for u, x in zip(results, noisy, strict=True))
            task = {"confocal": tc.denoise_poisson_gaussian, "oct": tc.despeckle}.get(name)
            yield (
                f"{name} ({len(noisy)})",
                mean_psnr(noisy, clean),
                peers.best_non_local_means(clean, noisy),
                mean_psnr((tc.denoise(x, method="tv") for x in noisy), clean),
                mean_psnr(results, clean),
                mean_psnr(map(task, noisy), clean) if task else "",
                255 * shift,
            )

    header = "set", "input", "OpenCV, tuned", "tv", "`denoise`", "its own task"
    table("Real noise, told nothing, dB", (*header, "largest shift of the mean, counts"), rows())
    (noisy,), clean = real_pairs(args.data, "widefield")
    second = tc.io.read(min(args.data.glob("real/widefield/*.repeat*"))).pixels
    result = tc.denoise(noisy, noise=tc.noise.estimate(noisy, repeat=second))
    print(f"\nWith a second exposure, widefield gives {mean_psnr([result], clean):.2f} dB.")


def _worst_gain(clean: Tensor, count: float, method: str) -> float:
    gains = []
    for sigma in (count * 4**k for k in range(7)):
        noisy = tc.noise.gaussian(clean, sigma, seed=0)
        result = tc.denoise(noisy, sigma, method=method)
        gains.append(float(tc.metrics.psnr(result, clean) - tc.metrics.psnr(noisy, clean)))
    return min(gains)


def _drawn_gains(draws: int) -> Iterator[tuple[float, bool]]:
    """Blind, over the input's PSNR; or over 45 dB for a clean scene. And whether it warned."""
    rng, noises = Random(0), (None, "white", "sensor", "photons", "ct", "mri", "camera")
    for _, kind, noise in itertools.product(range(draws), PAINTERS | TEXTURES, noises):
        x = clean = 0.05 + 0.9 * drawn(kind, rng.choice((64, 96, 160, 256)), False, rng)
        if noise is not None:
            x, clean, _ = degrade(clean, noise, rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = tc.denoise(x)
        before = 45.0 if noise is None else float(tc.metrics.psnr(x, clean))
        yield float(tc.metrics.psnr(result, clean)) - before, bool(caught)


@torch.no_grad()
def harm(args: Namespace) -> None:
    clean, land = set12(args.data), scenes.terrain()
    pictures = {
        "Set12, 01 to 07": clean[:7],
        "portrait, colour": [scenes.portrait(colour=True)],
        "terrain": [(land - land.min()) / (land.max() - land.min())],
    }
    rows = (
        (name, *(min(_worst_gain(x, 1 / 65535, m) for x in images) for m in METHODS))
        for name, images in pictures.items()
    )
    table("The least gain with sigma given, from 1 to 4096 16-bit counts, dB", ("", *METHODS), rows)

    kept = [float(tc.metrics.psnr(tc.denoise(x), x).clamp(max=99)) for x in clean]
    print(f"\nClean Set12 comes back at {', '.join(f'{score:.1f}' for score in kept)} dB.")

    gains, warned = zip(*_drawn_gains(6), strict=True)
    silent = [gain for gain, said in zip(gains, warned, strict=True) if not said]
    print(f"\nOf {len(gains)} drawn scenes, {sum(g < -0.5 for g in gains)} lose over 0.5 dB.")
    print(f"The worst loses {-min(gains):.1f} dB, and {-min(silent):.1f} without a warning.")
    print(f"{sum(warned)} get a warning.")

    def costs() -> Iterator[tuple[object, ...]]:
        for level in (5, 15, 25):
            noisy = with_noise(clean[:7], level / 255)
            hot = [x.masked_fill(torch.rand_like(x) < 0.003, 1) for x in noisy]
            runs = (noisy, False), (hot, False), (hot, True)
            yield (
                level,
                *(
                    mean_psnr((tc.denoise(x, outliers=on) for x in images), clean[:7])
                    for images, on in runs
                ),
            )

    header = "sigma × 255", "no hot pixels", "0.3 % hot", "with `outliers=True`"
    table("Hot pixels on Set12, 01 to 07, dB", header, costs())
