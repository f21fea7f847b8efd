"""Zhang, Duan, Lu, Ng and Chang: Tables 1 and 2.

As in the paper, every method is tuned for each image and noise level, and stops at a relative
change of 5e-4. Here a simplex search tunes it, on another draw of the noise than the scored one.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

import torchcurv as tc

from .. import scenes
from ..report import fastest, set12, table
from .baselines import PrimalDual
from .common import draw

LEVELS = [(peak, sigma) for peak in (1, 4, 16) for sigma in (0.1, 1e-4)]
METHODS = ("TV+L²", "TV+KL", "TV+SP", "TV+KL+L²", "TV+PD", "BCA", "BCAf")
# For each level, the SNR of the seven methods and then their SSIM.
PAPER = {
    "Circle": """
        17.21 16.68 16.76 17.28 17.44 17.84 17.97  .6147 .4044 .4059 .3975 .7544 .7125 .9007
        17.34 17.16 17.24 17.76 17.00 18.02 18.10  .6087 .7997 .8678 .8251 .8711 .8913 .9029
        21.48 20.44 20.77 21.29 21.64 22.01 21.78  .7149 .4763 .5305 .5259 .9216 .7153 .9357
        21.64 21.83 21.83 22.00 22.16 22.18 22.35  .7397 .9385 .9385 .9299 .9466 .9472 .9180
        24.64 22.33 22.62 23.89 23.54 25.28 25.04  .8411 .5088 .5436 .5438 .8141 .9697 .8079
        25.46 26.41 26.41 26.46 26.47 26.37 27.12  .8816 .9500 .9500 .9594 .9651 .9676 .9168
    """,
    "Cells": """
         9.88  9.72  9.72  9.96  9.48 10.37 10.33  .4861 .4508 .4532 .4512 .4572 .5026 .4971
         9.97  9.83  9.83  9.98  9.79 10.43 10.41  .5058 .4954 .4954 .5003 .4471 .5108 .5014
        11.10 11.58 11.54 11.75 11.62 11.66 12.06  .5554 .5369 .5239 .5588 .5674 .5753 .5801
        11.25 11.88 11.88 12.17 11.88 11.96 12.38  .5765 .6078 .6078 .6133 .5531 .6160 .6139
        13.43 12.66 12.64 13.27 13.45 13.37 13.50  .6424 .5998 .5989 .6383 .6669 .6557 .6685
        14.17 14.16 14.16 14.59 14.47 14.42 14.62  .7360 .7228 .7228 .7388 .7309 .7379 .7368
    """,
    "Cameraman": """
        13.06 14.25 14.19 14.30 14.30 14.59 14.56  .4167 .5498 .5322 .5432 .5524 .5633 .5644
        13.09 14.36 14.36 14.40 14.33 14.57 14.52  .4238 .4602 .4602 .4760 .4362 .5854 .5659
        15.66 16.46 16.43 16.56 16.17 16.79 16.83  .5729 .6552 .6540 .6720 .6422 .6417 .6655
        15.81 16.27 16.27 16.47 16.14 16.99 17.00  .5879 .6301 .6301 .6160 .6047 .6697 .6770
        18.25 18.60 18.60 18.81 18.18 18.99 19.02  .6393 .7126 .7181 .7163 .6527 .7112 .7214
        18.88 19.44 19.44 19.64 19.59 19.81 19.53  .6980 .7321 .7321 .7503 .7317 .7614 .7764
    """,
}
PAPER_SECONDS = {
    "Circle": (30.32, 2.188, 0.7285),
    "Cells": (31.29, 6.691, 2.756),
    "Cameraman": (23.01, 1.118, 1.097),
}


def restored(solver: tc.Solver, f: Tensor) -> Tensor:
    return solver.solve(f, tol=5e-4, max_iters=1000).image


def tuned_solvers(clean: Tensor, peak: float, sigma: float) -> list[tc.Solver]:
    f = tc.noise.poisson_gaussian(clean, peak, sigma, seed=1)

    def tuned(make: Callable[..., tc.Solver], *start: float) -> tc.Solver:
        def loss(logs: np.ndarray) -> float:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                u = make(*np.exp(logs).tolist()).solve(f, tol=5e-4, max_iters=150).image
            return -float(tc.metrics.snr(u, clean))

        corners = np.log(start) + np.vstack((np.zeros(len(start)), 0.4 * np.eye(len(start))))
        options = {"initial_simplex": corners, "maxfev": 8 * len(start), "fatol": 0.01, "xatol": 1}
        best = minimize(loss, corners[0], method="Nelder-Mead", options=options).x
        return make(*np.exp(best).tolist())

    noise, poisson = float((f - clean).std()), partial(tc.TotalVariation, fidelity="poisson")
    l2, kl = tuned(tc.TotalVariation, noise), tuned(poisson, peak**-0.6)
    shifted = tuned(partial(poisson, shift=peak * sigma**2), kl.a)
    both = tuned(
        lambda a, w: tc.TotalVariation(a, fidelity="poisson+l2", l2_weight=w), kl.a + l2.a, 1
    )
    fast = tuned(tc.BCAf, 15, 1.1 / kl.a, 10 * math.sqrt(peak), 30)
    bca = tuned(tc.BCA, fast.lam1, fast.lam2, 3 * fast.alpha_w)
    primal_dual = tuned(partial(PrimalDual, bca.lam1, bca.lam2), 0.1 * noise)
    return [l2, kl, shifted, both, primal_dual, bca, fast]


def beside(ours: Sequence[float], theirs: Sequence[float], digits: int) -> list[str]:
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, theirs, strict=True)]


def run(data: Path, output: Path) -> None:
    cells = tc.io.read(data / "fluorescent-cells.tif").pixels[:1]
    images = {
        "Circle": scenes.circles()[None],
        "Cells": (cells - cells.min()) / (cells.max() - cells.min()),
        "Cameraman": set12(data)[0],
    }
    snrs, ssims, speeds, pictures = [], [], [], []
    for name, clean in images.items():
        paper = np.array(PAPER[name].split(), float).reshape(len(LEVELS), -1)
        scores, seconds = [], np.zeros(3)
        for peak, sigma in LEVELS:
            f = tc.noise.poisson_gaussian(clean, peak, sigma, seed=0)
            solvers = tuned_solvers(clean, peak, sigma)
            results = {n: restored(s, f) for n, s in zip(METHODS, solvers, strict=True)}
            results["task, told nothing"] = tc.denoise_poisson_gaussian(f)
            measures = tc.metrics.snr, tc.metrics.ssim
            scores.append([float(m(u, clean)) for m in measures for u in results.values()])
            seconds += fastest(*(partial(restored, s, f) for s in solvers[4:]), budget=0)
            if (peak, sigma) == (4, 0.1):
                pictures.append({"noisy": f, **results})
        labels = [*(f"{peak}, {sigma:g}" for peak, sigma in LEVELS), "mean"]
        rows = (np.vstack((t, np.mean(t, 0))) for t in (scores, paper))
        for label, ours, theirs in zip(labels, *rows, strict=True):
            snrs.append((name, label, *beside(ours[:7], theirs[:7], 2), ours[7]))
            ssims.append((name, label, *beside(ours[8:15], theirs[7:], 2), ours[15]))
        theirs = np.array(PAPER_SECONDS[name])
        speeds.append((name, *beside(seconds[0] / seconds[1:], theirs[0] / theirs[1:], 1)))
    table("SNR in dB: ours (the paper's)", ("image", "peak, sigma", *results), snrs)
    table("SSIM: ours (the paper's)", ("image", "peak, sigma", *results), ssims)
    table("Time of TV+PD over each one's: ours (the paper's)", ("image", "BCA", "BCAf"), speeds)
    draw(output / "bca.png", *pictures)
