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


def disc_and_bar() -> Tensor:
    """A disc and a straight bar that have the same length of outline for their area."""
    y, x = grid(32)
    return (4.5 - torch.hypot(y, x + 8)).clamp(0, 1) + (2.5 - (x - 8).abs()).clamp(0, 1)


def circles(size: int = 256) -> Tensor:
    """Overlapping white discs on black, like the BCA paper's Circle."""
    y, x = (at / size for at in grid(size))
    rows = (-0.35, -0.27, -0.33, -0.2, -0.1, -0.07, 0.02, 0.07, 0.17, 0.2, 0.31, 0.33, -0.14)
    cols = (-0.3, -0.18, -0.05, -0.3, -0.21, -0.06, 0.06, -0.16, 0.1, 0.25, 0.17, 0.32, 0.2)
    distance = torch.hypot(y[..., None] - torch.tensor(rows), x[..., None] - torch.tensor(cols))
    return (distance.amin(-1) < 0.08).float()


def developable(size: int = 128) -> Tensor:
    """A cone, a pyramid and a flat-topped pyramid on level ground, with slopes of 0.1."""
    y, x = grid(size)
    r, d = 0.2 * size, 0.23 * size
    cone = r - torch.hypot(x + d, y + d)
    pyramid = r - torch.maximum((x - d).abs(), (y + d).abs())
    mesa = (r - torch.maximum(x.abs() - r / 2, (y - d).abs())).clamp(max=r / 2)
    return 0.1 * torch.stack((cone, pyramid, mesa)).amax(0).clamp(min=0)


def broken_bar(degrees: float, size: int = 64, hole: int = 20) -> tuple[Tensor, Tensor]:
    """A bar 10 pixels thick, and a hole of that length across it."""
    y, x = grid(size)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = x * cos + y * sin, y * cos - x * sin
    return (across.abs() < 5).float(), (along.abs() < hole / 2) & (across.abs() < 12)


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


def illusory_disc(size: int = 96, count: int = 5) -> tuple[Tensor, Tensor]:
    """A white disc over small ones on its rim, and the mask of all that is outside those."""
    y, x = grid(size)
    radius, turns = 0.33 * size, torch.arange(count) * 2 * math.pi / count
    apart = torch.hypot(y[..., None] + radius * turns.cos(), x[..., None] - radius * turns.sin())
    return (torch.hypot(y, x) < radius).float(), apart.amin(-1) > 0.1 * size


def scratches(size: int, count: int = 14) -> Tensor:
    """A mask of straight lines, three pixels wide."""
    y, x = grid(size)
    turn, offset = torch.rand(2, count, 1, 1, generator=torch.Generator().manual_seed(0))
    across = y * (math.pi * turn).cos() + x * (math.pi * turn).sin() - size * (offset - 0.5)
    return (across.abs() < 1.5).any(0)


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


def voxels(size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Slice, row and column coordinates about the centre."""
    at = torch.arange(size) - (size - 1) / 2
    z, y, x = torch.meshgrid(at, at, at, indexing="ij")
    return z, y, x


def ball(size: int) -> Tensor:
    """Its radius is 0.3 of the side, and its rim one voxel wide."""
    return (0.3 * size - torch.stack(voxels(size)).norm(dim=0) + 0.5).clamp(0, 1)


def _turned(size: int, degrees: float) -> tuple[Tensor, Tensor]:
    y, x = grid(size)
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    return y * cos - x * sin, x * cos + y * sin


def strokes(degrees: float = 0.0, size: int = 128) -> tuple[Tensor, Tensor, Tensor]:
    """A ring beside two bars; gaps in the ring and in one bar; and the channel between the bars."""
    y, x = _turned(size, degrees)
    ring = (torch.hypot(x + 24, y) - 20).abs() < 4
    bars = (y.abs() < 36) & (((x - 24).abs() - 6.5).abs() < 4)
    cuts = (x < 5) & (((x + 24).abs() < 2.5) & (y < 0) | ((x + 24 - y).abs() < 3.5) & (y > 0))
    cuts |= (x > 24) & ((y - 6).abs() < 2.5)
    return (ring | bars).float(), cuts & (ring | bars), (y.abs() < 36) & ((x - 24).abs() < 2.5)


def vessels(degrees: float = 0.0, size: int = 128) -> tuple[Tensor, Tensor]:
    """A thin, winding tree, and gaps in its trunk and branches."""
    y, x = _turned(size, degrees)
    t = torch.linspace(0, 1, 150)
    branches = (  # Start, direction, bend, half-width.
        ((0, -52), (0, 104), 6, 2.5),
        ((2, -24), (-36, 40), -5, 2.0),
        ((-2, 2), (38, 30), 6, 2.0),
        ((5, -36), (34, 6), 4, 1.6),
        ((-4, 22), (-24, 20), 3, 1.6),
    )
    whole, gaps = torch.zeros(2, size, size, dtype=torch.bool)
    for (top, left), (down, along), bend, radius in branches:
        wave = bend * torch.sin(2 * math.pi * t) / math.hypot(down, along)
        rows, cols = top + down * t + along * wave, left + along * t - down * wave
        distance, nearest = torch.hypot(y[..., None] - rows, x[..., None] - cols).min(-1)
        length = math.hypot(down, along) * (t[nearest] - (0.4 if radius > 2 else 0.6))
        whole |= distance < radius
        gaps |= (distance < radius) & (length.abs() < 2.2)
    return whole.float(), gaps


def tissue(size: int, seed: int = 0, grain: float = 3.0) -> Tensor:
    """A volume of folded layers at three levels, with soft borders and some shading."""
    k = torch.fft.fftfreq(size)
    gain = torch.exp(-2 * (math.pi * grain) ** 2 * (k[:, None, None] ** 2 + k[:, None] ** 2 + k**2))
    fields = torch.randn(2, size, size, size, generator=torch.Generator().manual_seed(seed))
    folds, shading = torch.fft.ifftn(
        torch.fft.fftn(fields, dim=(1, 2, 3)) * gain, dim=(1, 2, 3)
    ).real
    steps = sum(torch.sigmoid(3 * grain * (folds / folds.std() - level)) for level in (-0.7, 0.3))
    return (0.2 + 0.3 * steps + 0.04 * shading / shading.std()).clamp(0.02, 1)
