"""The command line on large images and large folders."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchcurv as tc
from torchcurv.cli._main import main

from .. import scenes
from ..report import fastest, seconds, table


def peak_megabytes(*arguments: object) -> float:
    """The resident peak of a Python process, started from a small one so as not to inherit ours."""
    launcher = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    line = [sys.executable, "-c", launcher, sys.executable, *map(str, arguments)]
    return int(subprocess.check_output(line)) / (2**20 if sys.platform == "darwin" else 2**10)


def picture(side: int, seed: int = 0) -> torch.Tensor:
    tiles = -(-side // 256)
    return tc.noise.gaussian(
        scenes.portrait().repeat(1, tiles, tiles)[:, :side, :side], 0.1, seed=seed
    )


def report(args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        flags = "-o", str(folder / "out"), "--overwrite", "--no-fused", "--device", args.device.type

        def run(source: str) -> None:
            try:
                main(["denoise", os.fspath(folder / source), *flags])
            except SystemExit as stop:
                assert not stop.code

        for side in (2530, 8000):
            tc.io.write(folder / f"{side}.png", picture(side))
        for index in range(500):
            tc.io.write(
                folder / "500" / ("50" if index < 50 else "") / f"{index}.png", picture(256, index)
            )
        batch = torch.stack([tc.io.read(p).pixels for p in folder.glob("500/**/*.png")]).to(
            args.device
        )
        few = fastest(partial(run, "500/50"), budget=0)[0]
        many, in_memory = fastest(partial(run, "500"), partial(tc.denoise, batch), budget=0)
        small, large = (seconds(partial(run, f"{side}.png")) for side in (2530, 8000))
        tc.io.write(folder / "rgb.png", torch.cat([picture(8000, seed) for seed in range(3)]))
        names = "8000.png", "rgb.png"
        peaks = [peak_megabytes("-m", "torchcurv", "denoise", folder / n, *flags) for n in names]
    grey, colour = (round(peak - peak_megabytes("-c", "import torch")) for peak in peaks)
    x = picture(1500).to(args.device)
    rows = [
        ("8000×8000: MB above importing torch", grey),
        ("the same in colour", colour),
        ("8000×8000: seconds", large),
        ("time for ten times the pixels", large / small),
        ("time for ten times the files", many / few),
        ("500 files of 256×256: files a second", 500 / many),
        ("their rate over the in-memory rate", in_memory / many),
        *(
            (
                f"tiled against whole, {m}, dB",
                float(tc.metrics.psnr(*(tc.denoise(x, method=m, tile=t) for t in (512, 1500)))),
            )
            for m in ("curvnet", "elastica", "tv")
        ),
    ]
    table("`torchcurv denoise`", ("measure", "value"), rows)


def dicom(args: Namespace) -> None:
    """The quickest method, under which reading and writing weigh most."""
    import nibabel

    from ..dicom import dataset

    plane, rows = (2000 * picture(512)[0]).short().numpy(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "series").mkdir()
        for k in range(300):
            tags = dataset(np.roll(plane, k, 0), ImagePositionPatient=[0, 0, 2.5 * k])
            tags.save_as(folder / "series" / f"{k}", enforce_file_format=True)
        volume = np.stack([np.roll(plane, k, 0) for k in range(300)]).T
        nibabel.save(nibabel.Nifti1Image(volume, np.diag([0.6, 0.5, 2.5, 1])), folder / "v.nii")
        for source in ("v.nii", "series"):
            line = "-m", "torchcurv", "denoise", folder / source, "-o", folder / f"out-{source}"
            began = time.perf_counter()
            peak = peak_megabytes(*line, "--volume", "--method", "tv", "--sigma", 200, "--no-fused")
            rows.append((source, time.perf_counter() - began, round(peak)))
    table("`torchcurv denoise --method tv` on 300×512×512", ("", "seconds", "MiB"), rows)
