"""``torchcurv demo``."""

import itertools
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import io, metrics, noise
from ..tasks._denoise.task import denoise
from ..tasks._reconstruct import reconstruct
from ._console import printable
from ._devices import pick_device
from ._pictures import Panel, save_panels

_SIGMA, _CAMERA = 0.06, 0
_METHODS = "tv", "elastica", "curvnet"
_DETAIL = slice(None), slice(150, 290), slice(190, 350)


def _reconstructions(photograph: Tensor, device: torch.device) -> list[Panel]:
    """A simulated MRI scan, which keeps the centre of k-space and some other lines."""
    clean = F.avg_pool2d(photograph.mean(0, keepdim=True)[None, :, 20:468, 32:480], 2)
    frequency = torch.fft.fftfreq(clean.shape[-1]).abs()
    chance = torch.rand(len(frequency), generator=torch.Generator().manual_seed(0))
    lines = ((frequency < 0.03) | (chance < 0.03 / (frequency + 0.02))).to(device)
    operator = (
        lambda u: lines * torch.fft.fft2(u, norm="ortho"),
        lambda k: torch.fft.ifft2(lines * k, norm="ortho").real,
    )
    y = operator[0](noise.gaussian(clean, 0.01, seed=0).to(device))
    images = {"zero-filled": operator[1](y)}
    images |= {name: reconstruct(y, operator, method=name) for name in _METHODS[:2]}
    images["default"] = reconstruct(y, operator)
    title = f"MRI from {lines.float().mean():.0%} of k-space"
    print(title)
    panels = [Panel(title, clean[0])]
    for name, image in images.items():
        psnr = float(metrics.psnr(image.cpu(), clean))
        print(f"{name:12}{psnr:6.2f} dB")
        panels.append(Panel(f"{name}, {psnr:.1f} dB", image[0]))
    return panels


def run_demo(output: Path | None, overwrite: bool, device: str) -> None:
    from matplotlib.cbook import get_sample_data

    if output is None:
        names = (Path(f"torchcurv-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
        output = next(name for name in names if overwrite or not name.exists())
    if output.suffix not in (".png", ".jpg"):
        raise ValueError(f"-o {output} must end in .png or .jpg")
    if output.exists() and not overwrite:
        raise ValueError(f"{output} exists; pass --overwrite")
    clean = io.read(str(get_sample_data("grace_hopper.jpg", asfileobj=False))).pixels
    noisy = noise.simulate(clean, "camera", _SIGMA, seed=_CAMERA)
    target = pick_device(device)
    print(
        f"A {clean.shape[2]}x{clean.shape[1]} photograph with simulated camera noise, on {target}"
    )
    print(f"{'noisy':12}{metrics.psnr(noisy, clean):6.2f} dB")
    panels = [Panel("original", clean), Panel(f"noisy, {metrics.psnr(noisy, clean):.1f} dB", noisy)]
    for method in _METHODS:
        denoise(noisy[:, :32, :32].to(target), method=method)  # Loading is not part of the time.
        start = time.perf_counter()
        result = denoise(noisy.to(target), method=method).cpu()
        seconds, psnr = time.perf_counter() - start, metrics.psnr(result, clean)
        print(f"{method:12}{psnr:6.2f} dB PSNR in {seconds:.2f} s")
        panels.append(Panel(f"{method}, {psnr:.1f} dB", result))
    details = [Panel("", panel.image[_DETAIL]) for panel in panels]
    save_panels(output, [panels, details, _reconstructions(clean, target)])
    print(f"wrote {printable(str(output))}")
