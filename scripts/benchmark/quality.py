"""PSNR on Set12. Noise is seeded, and nothing is clipped or rounded."""

from argparse import Namespace
from collections.abc import Iterator

import torch
from skimage.restoration import inpaint_biharmonic

import torchcurv as tc

from .. import peers, scenes
from ..peers import mean_psnr
from ..report import set12, table, with_noise

METHODS = ("tv", "elastica", "gaussian-curvature", "curvnet")
ELASTICA = (tc.ElasticaSplitting, tc.ElasticaALPD, tc.ElasticaALM, tc.ElasticaBCD)


def denoising(args: Namespace) -> None:
    clean = set12(args.data)

    def rows() -> Iterator[tuple[object, ...]]:
        for level in (5, 15, 25, 50, 75):
            noisy = with_noise(clean, level / 255)
            ours = (mean_psnr((tc.denoise(x, method=m) for x in noisy), clean) for m in METHODS)
            yield level, peers.best_tv(clean, noisy, level / 255), *ours

    header = "sigma × 255", "scikit-image TV, best weight", *METHODS
    table("`tc.denoise` on Set12 with sigma estimated, dB", header, rows())

    def stability() -> Iterator[tuple[object, ...]]:
        for kind in ELASTICA:
            gains = []
            for level in (5, 25, 75):
                runs = (
                    kind().solve(x, max_iters=kind().num_iters, history=True)
                    for x in with_noise(clean, level / 255)
                )
                gains.append(max(float(r.energies[-1] / r.energies[0]) for r in runs))
            yield kind.__name__, *gains

    title = "Final over first energy with default parameters, worst image of Set12"
    table(title, ("solver", "sigma 5", "25", "75"), stability())


@torch.no_grad()
def curvnet(args: Namespace) -> None:
    clean, levels = set12(args.data), (15, 25, 50)
    models = {"shipped": tc.CurvNet.pretrained()} | {
        p.parent.name: tc.load(p) for p in args.weights
    }

    def scores(model: torch.nn.Module, told: bool) -> Iterator[float]:
        for sigma in (level / 255 for level in levels):
            results = (
                tc.denoise(x, sigma if told else None, method=model)
                for x in with_noise(clean, sigma)
            )
            yield mean_psnr(results, clean)

    rows = [(name, *scores(model, True)) for name, model in models.items()]
    rows.append(("shipped, sigma estimated", *scores(models["shipped"], False)))
    table("CurvNet on Set12, dB", ("model", *(f"sigma {level}" for level in levels)), rows)


def restoration(args: Namespace) -> None:
    clean = set12(args.data)

    def deblurring() -> Iterator[tuple[object, ...]]:
        for name, kernel in scenes.kernels().items():
            soft, sharp = zip(*(scenes.blurred(x, kernel) for x in clean), strict=True)
            noisy = with_noise(soft, 0.01)
            theirs = peers.best_deconvolutions(sharp, noisy, kernel).values()
            methods = ("tv", "elastica", "curvnet")
            ours = (
                mean_psnr((tc.deblur(x, kernel, method=m) for x in noisy), sharp) for m in methods
            )
            yield name, mean_psnr(noisy, sharp), *theirs, *ours

    header = "kernel", "input", "wiener", "richardson_lucy", "tv", "elastica", "curvnet"
    table("`tc.deblur` on Set12 with noise 0.01, dB", header, deblurring())
    holes = [torch.rand(x.shape[1:]) < 0.5 for x in clean]
    pairs = list(zip(clean, holes, strict=True))
    peer = (torch.from_numpy(inpaint_biharmonic(x[0].numpy(), m.numpy()))[None] for x, m in pairs)
    ours = (
        mean_psnr((tc.inpaint(x, m, method=k) for x, m in pairs), clean) for k in ("tv", "elastica")
    )
    title = "`tc.inpaint` on Set12 with half the pixels missing, dB"
    table(title, ("inpaint_biharmonic", "tv", "elastica"), [(mean_psnr(peer, clean), *ours)])
