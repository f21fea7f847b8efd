"""Three dimensions: TV against scikit-image, round surfaces, the brain template, a large stack."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import torch
from skimage.measure import marching_cubes
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchcurv as tc

from .. import scenes
from ..report import fastest, table
from ..reproduce.common import draw
from .files import peak_megabytes
from .solvers import fewest


def brain_crop(args: Namespace) -> Tensor:
    whole = tc.io.read(args.data / "volumes" / "mni152-t1.nii.gz").pixels[:, 0]
    return whole[tuple(slice(n // 2 - 48, n // 2 + 48) for n in whole.shape)].to(args.device)


def _race(x: Tensor) -> tuple[object, ...]:
    array = x.cpu().numpy()

    def energy(u: Tensor) -> float:
        u = u.to(x.device).double()
        return float(
            0.1 * tc.energy.total_variation(u, spatial_dims=3) + (u - x).square().sum() / 2
        )

    runners = (
        lambda n: torch.from_numpy(denoise_tv_chambolle(array, 0.1, 0, n)),
        lambda n: tc.TotalVariation(0.1, num_iters=n, spatial_dims=3)(x),
        lambda n: tc.TotalVariation(0.1, num_iters=n, spatial_dims=3, fused=True)(x),
    )
    theirs, ours = energy(runners[0](6000)), energy(runners[1](300))
    counts = [fewest(lambda n, run=run: energy(run(n)) <= 1.001 * ours) for run in runners]
    peer, eager, fused = fastest(*map(partial, runners, counts), budget=10)
    return (
        f"{ours / theirs - 1:.0e}",
        f"{counts[1]} against {counts[0]}",
        peer / eager,
        peer / fused,
    )


def tv_race(args: Namespace) -> None:
    volumes = {"ball, 64³": scenes.ball(64), "folded layers, 64³": scenes.tissue(64)}
    if args.data:
        volumes["brain, 96³"] = brain_crop(args)
    rows = (
        (name, *_race(tc.noise.gaussian(clean, 0.1, seed=0).to(args.device)))
        for name, clean in volumes.items()
    )
    header = "volume", "energy over the peer's long run, less 1", "iterations to 1e-3"
    table("TV against scikit-image", (*header, "times sooner", "fused"), rows)


def _roughness(u: Tensor, axes: slice) -> tuple[float, float]:
    """How far the surface's radius strays, in voxels, and its normals from radial, in degrees."""
    points, faces, *_ = marching_cubes(u.numpy(), 0.5)
    corners = (points - (len(u) - 1) / 2)[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    centres, areas = corners.mean(1)[:, axes], np.linalg.norm(normals, axis=1) + 1e-12
    radii = np.linalg.norm(centres, axis=1)
    tilts = np.arccos(np.abs((normals[:, axes] * centres).sum(1) / radii / areas).clip(max=1))
    tilt = float(np.degrees(np.average(tilts, weights=areas)))
    return float(np.cov(radii, aweights=areas)) ** 0.5, tilt


def _lit(u: Tensor) -> Tensor:
    """The surface as seen along the rows, lit from the upper left."""
    first = (u > 0.5).float().argmax(1, keepdim=True).clamp(min=1)
    slope = torch.stack([part.gather(1, first)[:, 0] for part in torch.gradient(u)])
    light = torch.tensor([0.4, 0.82, 0.4]).view(3, 1, 1)
    return (slope * light).sum(0) / slope.norm(dim=0).clamp(min=1e-6) * (u.amax(1) > 0.5)


def roundness(args: Namespace) -> None:
    _, y, x = scenes.voxels(48)
    shapes = {
        "ball": (scenes.ball(48), slice(0, 3)),
        "tube": ((10.5 - torch.hypot(y, x)).clamp(0, 1), slice(1, 3)),
    }
    rows, pictures = [], []
    for name, (clean, axes) in shapes.items():
        f = tc.noise.gaussian(clean, 0.3, seed=0)
        tvs = [
            tc.TotalVariation(a, spatial_dims=3, num_iters=100)(f) for a in (0.2, 0.3, 0.45, 0.7)
        ]
        splitting = tc.ElasticaSplitting(0.2, 0.2, symmetric=True, momentum=0.85, spatial_dims=3)
        results = {
            "TV, best PSNR": max(tvs, key=lambda u, clean=clean: tc.metrics.psnr(u, clean)),
            "TV, roundest": min(tvs, key=lambda u, axes=axes: _roughness(u, axes)[1]),
            "splitting, symmetric": splitting(f),
            "ALM": tc.ElasticaALM(0.15, 1.0, r1=0.3, r2=1.5, r4=2.0, spatial_dims=3)(f),
        }
        for method, u in results.items():
            radius, angle = _roughness(u, axes)
            rows.append((name, method, float(tc.metrics.psnr(u, clean)), f"{radius:.3f}", angle))
        pictures.append({method: _lit(u) for method, u in results.items()})
    header = "shape", "", "dB", "spread of the radius, voxels", "tilt of the normals, degrees"
    table("Surfaces at a noise of 0.3", header, rows)
    draw(args.output / "surfaces.png", *pictures)


@torch.no_grad()
def brain(args: Namespace) -> None:
    crop = brain_crop(args)
    cases = {"96 slices": (crop, 1), "every 4th": (crop[::4], 4), "3 slices": (crop[46:49], 1)}

    def rows() -> Iterator[tuple[object, ...]]:
        for method in ("curvnet", "elastica", "tv"):
            for name, (clean, depth) in cases.items():
                f, task = tc.noise.gaussian(clean, 0.1, seed=0), partial(tc.denoise, method=method)
                calls = (
                    partial(task, f[:, None]),
                    partial(task, f, volume=True, spacing=(depth, 1, 1)),
                )
                scores = (tc.metrics.psnr(c().flatten(0, -2), clean.flatten(0, 1)) for c in calls)
                slices, volume = fastest(*calls, budget=0)
                yield method, name, *map(float, scores), volume / slices

    header = "method", "depth", "by slices, dB", "as a volume", "times as long"
    table("The middle 96×96×96 of the brain template at sigma 0.1, told nothing", header, rows())


@torch.no_grad()
def large(args: Namespace) -> None:
    clean = scenes.tissue(128)
    f = tc.noise.gaussian(scenes.tissue(160), 0.05, seed=0).to(args.device)
    rows: list[tuple[str, object]] = []
    for method in ("curvnet", "elastica", "tv"):
        pair = (tc.denoise(f, volume=True, method=method, tile=t).flatten(1) for t in (128, 160))
        rows.append((f"blocks against the whole 160³, {method}, dB", float(tc.metrics.psnr(*pair))))
    with tempfile.TemporaryDirectory() as name:
        slabs = (tc.noise.gaussian(clean.repeat(1, 4, 4), 0.05, seed=k) for k in range(4))
        stack = torch.cat([(4000 * x).clamp(min=0).to(torch.uint16) for x in slabs])
        source, target = Path(name, "stack.tif"), Path(name, "clean.tif")
        tifffile.imwrite(source, stack.numpy(), imagej=True, metadata={"axes": "ZYX"})
        flags = "--volume", "--no-fused", "--device", args.device.type
        peak = peak_megabytes("-m", "torchcurv", "denoise", source, "-o", target, *flags)
    rows.append(("512³ 16-bit stack from the command line: peak MiB", round(peak)))
    table("Large volumes", ("measure", "value"), rows)
