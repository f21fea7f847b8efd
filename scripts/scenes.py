"""Synthetic images and matplotlib's samples, for the scripts and the tests."""

import math

import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from torch import Tensor

import torchcurv as tc


def grid(size: int) -> tuple[Tensor, Tensor]:
    """Row and column coordinates about the centre."""
    at = torch.arange(size) - (size - 1) / 2
    y, x = torch.meshgrid(at, at, indexing="ij")
    return y, x


def portrait(colour: bool = False) -> Tensor:
    """``(C, 256, 256)``."""
    pixels = tc.io.read(str(get_sample_data("grace_hopper.jpg", asfileobj=False))).pixels
    pixels = torch.nn.functional.avg_pool2d(pixels[:, 20:532], 2)
    return pixels if colour else pixels.mean(0, keepdim=True)


def terrain() -> Tensor:
    """The Jacksboro fault, in metres."""
    with np.load(str(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as archive:
        return torch.from_numpy(archive["elevation"].astype(np.float32))


def ramp(size: int = 96) -> Tensor:
    y, x = grid(size)
    return 0.5 + (0.8 * x + 0.4 * y) / (1.3 * size)


def shapes(size: int = 128) -> Tensor:
    """A disc, a square and a triangle, one on zero."""
    y, x = (at / size for at in grid(size))
    disc = torch.hypot(x + 0.22, y + 0.22) < 0.17
    square = torch.maximum((x - 0.22).abs(), (y + 0.2).abs()) < 0.14
    triangle = (y < 0.4) & (x.abs() < y - 0.05)
    return (disc | square | triangle).float()


def developable(size: int = 128) -> Tensor:
    """A cone, a pyramid and a flat-topped pyramid on level ground, with slopes of 0.1."""
    y, x = grid(size)
    r, d = 0.2 * size, 0.23 * size
    cone = r - torch.hypot(x + d, y + d)
    pyramid = r - torch.maximum((x - d).abs(), (y + d).abs())
    mesa = (r - torch.maximum(x.abs() - r / 2, (y - d).abs())).clamp(max=r / 2)
    return 0.1 * torch.stack((cone, pyramid, mesa)).amax(0).clamp(min=0)


def broken_bar(degrees: float, size: int = 64) -> tuple[Tensor, Tensor]:
    """A bar 10 pixels thick, and a hole 20 pixels long across it."""
    y, x = grid(size)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = x * cos + y * sin, y * cos - x * sin
    return (across.abs() < 5).float(), (along.abs() < 10) & (across.abs() < 12)


def broken_disc() -> tuple[Tensor, Tensor, Tensor]:
    """A disc, a hole in its rim, and the disc closed by a chord instead."""
    y, x = grid(64)
    disc, hole = torch.hypot(x, y) < 20, (y.abs() < 12) & (x > 8) & (x < 28)
    return disc.float(), hole, (disc & (x < 16)).float()


def broken_letters() -> tuple[Tensor, Tensor]:
    """O, L and H as a batch, and a gap in a stroke of each."""
    y, x = grid(64)
    letters = (
        (torch.hypot(x, y) - 18).abs() < 4,
        ((x + 14).abs() < 4) & (y.abs() < 24) | ((y - 20).abs() < 4) & ((x - 1).abs() < 19),
        ((x.abs() - 15).abs() < 4) & (y.abs() < 24) | (y.abs() < 4) & (x.abs() < 15),
    )
    cuts = ((x + y).abs() < 4) & (x > y), (y + 4).abs() < 3, x.abs() < 2
    whole = torch.stack(letters)[:, None]
    return whole.float(), torch.stack(cuts)[:, None] & whole


def kanizsa(size: int = 96) -> tuple[Tensor, Tensor]:
    """Four grey discs under a white square, and the mask of all that is outside the discs."""
    y, x = grid(size)
    half = size // 4
    discs = torch.hypot(x.abs() - half, y.abs() - half) < 0.7 * half
    return (torch.maximum(x.abs(), y.abs()) < half).float(), ~discs


def layered_scan(size: int = 160) -> Tensor:
    """Like a retina in OCT: curved layers with soft borders, a pit, and fading with depth."""
    y, x = (at / size for at in grid(size))
    pit = 0.09 * torch.exp(-((x / 0.12) ** 2))
    scan = torch.full_like(y, 0.08)
    steps = ((-0.25, 0.6), (-0.17, -0.35), (-0.08, 0.25), (0.0, -0.35), (0.1, 0.65), (0.17, -0.4))
    for index, (depth, step) in enumerate(steps):
        border = depth + 0.03 * torch.sin(5 * x + 0.2 * index) + pit * max(0, 1 - index / 4)
        scan = scan + step * torch.sigmoid((y - border) * size / 1.2)
    return scan * torch.exp(-3 * (y - 0.2).clamp(min=0))


def kernels() -> dict[str, Tensor]:
    y, x = grid(11)
    bent = torch.exp(-((y - 0.5 * x - 0.08 * x**2 + 0.8) ** 2) / 0.5) * (1 + 0.1 * x)
    gaussian = torch.exp(-(x**2 + y**2) / (2 * 1.6**2))
    return {"gaussian": gaussian / gaussian.sum(), "motion": bent / bent.sum()}


def blurred(image: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """As a camera sees it, with light from outside the frame; and the sharp ``(1, H, W)`` frame."""
    rows, cols = (n // 2 for n in kernel.shape)
    soft = torch.nn.functional.conv2d(image[None], kernel.flip(0, 1)[None, None])[0]
    return soft, image[:, rows:-rows, cols:-cols]
