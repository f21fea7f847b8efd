"""The inverse problems in a data folder's ``inverse/``, each with its operator and its score."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchcurv as tc
from torchcurv.training._operators import radon

Map = Callable[[Tensor], Tensor]


class Problem(NamedTuple):
    y: Tensor
    operator: tuple[Map, Map]
    sigma: float | None
    """None for real data."""
    score: Callable[[Tensor], float]
    """In dB."""


def against(truth: Tensor, region: Tensor | float = 1.0) -> Callable[[Tensor], float]:
    return lambda u: float(tc.metrics.psnr(region * u, region * truth).mean())


def scanner(side: int, degrees: Tensor, detectors: int, gain: float) -> tuple[Map, Map]:
    """The training's projector, cut down to a centred row of detectors, with ray sums over gain."""
    diagonal = math.ceil(math.hypot(side, side))
    spare = 4 + (diagonal - detectors) % 2
    project, smear = radon((side, side), degrees.float().deg2rad(), torch.device("cpu"), spare)
    ends, scale = (diagonal + spare - detectors) // 2, math.sqrt(len(degrees) * side) / gain
    return (
        lambda u: scale * F.pad(project(u), (-ends, -ends)),
        lambda y: scale * smear(F.pad(y, (ends, ends))),
    )


def _arrays(data: Path, name: str) -> dict[str, Tensor]:
    path = data / "inverse" / f"{name}.npz"
    if not path.exists():
        raise SystemExit(f"--data {data} must hold inverse/{name}.npz")
    with np.load(path) as archive:
        return {key: torch.as_tensor(archive[key]) for key in archive}


def simulated(data: Path) -> dict[str, Problem]:
    z = _arrays(data, "simulated")

    def sample(u: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.fft.fft2(u) * z["lines"]).real

    ct = scanner(120, torch.arange(0, 180, 6), 172, float(z["ct_gain"]))
    reduce = lambda u: F.avg_pool2d(3 * u, 3), lambda y: F.interpolate(y / 3, scale_factor=3)
    score = against(z["truth"])
    return {
        "MRI": Problem(z["mri"], (sample, sample), 0.01, score),
        "CT": Problem(z["ct"], ct, 0.003, score),
        "3× reduction": Problem(z["sr3"], reduce, 0.02, score),
        "mask": Problem(z["mask"], (z["keep"].mul, z["keep"].mul), 0.01, score),
    }


def tooth(data: Path) -> Problem:
    """Every ninth view, scored inside the scanned circle against a reconstruction from all."""
    z, views = _arrays(data, "tooth"), torch.arange(0, 180, 9)
    inside = torch.hypot(*torch.meshgrid([torch.arange(192) - 95.5] * 2, indexing="ij")) < 92
    operator = scanner(192, z["degrees"][views], 192, 1.0)
    truth = z["reference"].reshape(1, 1, 192, 192)
    return Problem(z["sinogram"][views][None, None], operator, None, against(truth, inside))


def brain(data: Path) -> Problem:
    """Eight coils, scored by how well the image predicts samples of k-space that were held out."""
    z = _arrays(data, "brain")
    k, coils, held = (torch.fft.ifftshift(z[n], (-2, -1)) for n in ("kspace", "maps", "held"))
    seen = (k[0] != 0) & ~held

    def encode(u: Tensor) -> Tensor:
        return torch.fft.fft2(coils * torch.fft.ifftshift(u, (-2, -1)), norm="ortho")

    def combine(y: Tensor) -> Tensor:
        u = (torch.fft.ifft2(seen * y, norm="ortho") * coils.conj()).sum(1, keepdim=True)
        return torch.fft.fftshift(u, (-2, -1))

    def score(u: Tensor) -> float:
        return float(-20 * ((encode(u)[0] - k)[:, held].norm() / k[:, held].norm()).log10())

    return Problem((seen * k)[None], (lambda u: seen * encode(u), combine), None, score)


def shaken(data: Path) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each photograph, its measured kernel, and the sharp picture."""
    folder = data / "inverse" / "shake"
    return [
        (
            tc.io.read(path).pixels,
            torch.as_tensor(np.load(folder / f"kernel{path.name[2]}.npy")),
            tc.io.read(folder / f"{path.name[0]}.sharp.png").pixels,
        )
        for path in sorted(folder.glob("*.blurred.png"))
    ]


def registered_psnr(u: Tensor, sharp: Tensor, rim: int = 15) -> float:
    """At the best shift, to a quarter of a pixel: a measured kernel has no known centre."""
    rows, cols = (torch.arange(rim, n - rim) for n in sharp.shape[-2:])
    size, target = torch.tensor(sharp.shape[:0:-1]), sharp[None, :, rim:-rim, rim:-rim]
    places = torch.stack(torch.meshgrid(cols, rows, indexing="xy"), -1)

    def score(shift: Tensor) -> float:
        grid = 2 * (places + shift)[None] / (size - 1) - 1
        moved = F.grid_sample(u.clamp(0, 1)[None], grid, align_corners=True)
        return float(tc.metrics.psnr(moved, target))

    def around(centre: Tensor, steps: Sequence[float] | Tensor) -> Tensor:
        steps = torch.as_tensor(steps)
        return max(centre + torch.cartesian_prod(steps, steps), key=score)

    return score(around(around(torch.zeros(2), torch.arange(-6, 7)), torch.arange(-4, 5) / 4))
