"""``torchcurv demo``."""

import itertools
import time
from pathlib import Path

from .. import io, metrics, noise
from ..tasks._denoise.task import denoise
from ._console import printable
from ._devices import pick_device
from ._pictures import Panel, save_panels

_SIGMA, _CAMERA = 0.06, 0
_DETAIL = slice(None), slice(150, 290), slice(190, 350)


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
    print(f"{'noisy':10}{metrics.psnr(noisy, clean):6.2f} dB")
    panels = [Panel("original", clean), Panel(f"noisy, {metrics.psnr(noisy, clean):.1f} dB", noisy)]
    for method in ("tv", "elastica", "curvnet"):
        denoise(noisy[:, :32, :32].to(target), method=method)  # Loading is not part of the time.
        start = time.perf_counter()
        result = denoise(noisy.to(target), method=method).cpu()
        seconds, psnr = time.perf_counter() - start, metrics.psnr(result, clean)
        print(f"{method:10}{psnr:6.2f} dB PSNR in {seconds:.2f} s")
        panels.append(Panel(f"{method}, {psnr:.1f} dB", result))
    save_panels(output, [panels, [Panel("", panel.image[_DETAIL]) for panel in panels]])
    print(f"wrote {printable(str(output))}")
