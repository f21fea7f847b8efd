"""Simulated instruments for training: each draws a linear measurement of a batch of images.

All have a norm of about one. They are private, since users bring deepinv's, MRpro's or their own.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise._simulate import Random, blurred
from ..ops._linear import Blur, LinearMap, with_adjoint
from ._config import Operator


class Measured(NamedTuple):
    data: Tensor
    """Without noise."""
    target: Tensor
    """The images, which MRI may have given a phase."""
    keywords: Callable[[torch.device], dict[str, Any]]
    """What a solver is told, on a device."""
    steps: int
    """Of conjugate gradients, that a data step needs."""
    support: Tensor | float = 1.0
    """A factor on the noise: zero where nothing is measured."""


def radon(
    shape: Sequence[int], angles: Tensor, device: torch.device, spare: int = 3
) -> tuple[LinearMap, LinearMap]:
    """Parallel beams, with each pixel shared between its two nearest detectors.

    The row of detectors is longer than the image's diagonal by ``spare``.
    """
    (height, width), views = shape, len(angles)
    detectors = math.ceil(math.hypot(height, width)) + spare
    rows, cols = (torch.arange(n) - (n - 1) / 2 for n in shape)
    angles = angles[:, None, None]
    place = (cols * angles.cos() + rows[:, None] * angles.sin() + (detectors - 1) / 2).flatten(1).T
    first = place.long() + detectors * torch.arange(views)
    shares = torch.stack((1 - place.frac(), place.frac()), -1) / math.sqrt(views * max(shape))
    with warnings.catch_warnings(action="ignore"):  # That sparse tensors are in beta.
        back = torch.sparse_csr_tensor(
            2 * views * torch.arange(height * width + 1),
            torch.stack((first, first + 1), -1).flatten(),
            shares.flatten(),
            (height * width, views * detectors),
        ).to(device)
        ahead = back.t().to_sparse_csr()

    def product(matrix: Tensor, size: tuple[int, int]) -> LinearMap:
        return lambda x: (matrix @ x.reshape(-1, matrix.shape[1]).T).T.reshape(*x.shape[:-2], *size)

    # Autograd alone would transpose the sparse matrix in every backward pass.
    return with_adjoint(product(ahead, (views, detectors)), product(back, (height, width)))


def _ct(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    views = max(2, round(x.shape[-1] * rng.log_uniform(*spec.views)))
    arc = math.pi * (rng.uniform(0.6, 0.9) if rng.chance(0.15) else 1)
    angles = rng.uniform(0, math.pi) + torch.arange(views) * arc / views
    data = radon(x.shape[-2:], angles, x.device)[0](x)
    if error:  # A real detector blurs, and no two of its cells have the same gain.
        data = blurred(data, 0, 5 * error) * (1 + 0.03 * error * rng.normal(data[..., :1, :]))
    # The same noise harms far more here, since most of the operator's gains are small.
    return Measured(data, x, lambda on: {"operator": radon(x.shape[-2:], angles, on)}, 10, 0.25)


def _k_space_mask(height: int, width: int, fraction: float, rng: Random) -> Tensor:
    """Lines, spokes or scattered samples, with the centre kept."""
    down, along = torch.fft.fftfreq(height)[:, None], torch.fft.fftfreq(width)[None]
    kind = rng.choice(("lines", "lines", "spokes", "points"))
    if kind == "spokes":
        step = math.pi / max(3, fraction * width // 1)
        turn = (torch.atan2(down, along) + rng.random() + step / 2) % step - step / 2
        return torch.hypot(down, along) * turn.sin().abs() < 0.5 / width
    radius = torch.hypot(down, along) if kind == "points" else rng.choice((down, along)).abs()
    odds = torch.rand(radius.shape, generator=rng.generator) * (radius + 0.02) ** rng.uniform(
        0, 1.5
    )
    mask = (odds <= odds.quantile(0.8 * fraction)) | (radius <= fraction * rng.uniform(0.05, 0.25))
    return mask.expand(height, width)


def _mri(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    masks = [_k_space_mask(*x.shape[-2:], rng.log_uniform(*spec.fraction), rng) for _ in x]  # type: ignore[call-arg]
    mask, coils = torch.stack(masks)[:, None, None], torch.ones(1, 1, 1)
    is_complex = rng.chance(spec.complex) and x.shape[1] == 1

    def field(count: int, width: float) -> Tensor:
        smooth = blurred(rng.normal(torch.empty(count, *x.shape[-2:])), width, width)
        return smooth / smooth.square().mean().sqrt()

    if is_complex:  # With a phase, and coils whose maps are normalised as ESPIRiT's are.
        x = x * torch.exp(1j * (rng.uniform(0, 7) + rng.random() * field(len(x), 12)[:, None]))
        coils = torch.complex(field(4, 14), field(4, 14))[: rng.randint(1, 4)]
        coils = coils / coils.norm(dim=0)

    def keywords(device: torch.device) -> dict[str, Any]:
        kept, maps = mask.to(device), coils.to(device)

        def adjoint(k: Tensor) -> Tensor:
            u = (maps.conj() * torch.fft.ifft2(kept * k, norm="ortho")).sum(2)
            return u if is_complex else u.real

        return {
            "operator": (
                lambda u: kept * torch.fft.fft2(maps * u[:, :, None], norm="ortho"),
                adjoint,
            )
        }

    data = keywords(x.device)["operator"][0](x)
    return Measured(data, x, keywords, 6 if len(coils) > 1 else 3, mask)


def _reduction(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    factor = rng.randint(*(min(round(end), *x.shape[-2:]) for end in spec.factor))
    x = x[..., : x.shape[-2] // factor * factor, : x.shape[-1] // factor * factor]
    width = rng.chance(0.4) * factor * rng.uniform(0.1, 0.45)  # The optics, before the pixels.

    def optics(u: Tensor) -> Tensor:
        return blurred(u, width, width) if width else u

    pair = (
        lambda u: factor * F.avg_pool2d(optics(u), factor),
        lambda y: optics(F.interpolate(y, scale_factor=factor) / factor),
    )
    return Measured(pair[0](x), x, lambda _: {"operator": pair}, 5 if width else 1)


def point_spread(side: int, rng: Random) -> Tensor:
    """An oval Gaussian, a disc, or the path of a shaking hand; ``side`` is odd."""
    cols = torch.arange(side) - side // 2
    rows, kind = cols[:, None], rng.random()
    if kind < 0.3:
        down, along = (side * rng.uniform(0.08, 0.25) for _ in "yx")
        taps = torch.exp(-((rows / down) ** 2) - (cols / along) ** 2)
    elif kind < 0.4:
        taps = (1 + side * rng.uniform(0.1, 0.35) - (rows**2 + cols**2).sqrt()).clamp(0, 1)
    else:
        path = (3 * rng.normal(torch.empty(2)) + rng.normal(torch.empty(40, 2)).cumsum(0)).cumsum(0)
        path = path - path.mean(0)
        y, x = (path * (side // 2 * rng.uniform(0.6, 0.9) / path.abs().max())).T
        taps = torch.exp(-2 * ((rows[..., None] - y) ** 2 + (cols[..., None] - x) ** 2)).sum(-1)
    return taps / taps.sum()


def _blurred(x: Tensor, spec: Operator, error: float, rng: Random) -> tuple[Tensor, Tensor]:
    """The images under a convolution that wraps, and the kernels that a solver is told."""
    side = round(rng.uniform(*spec.kernel)) // 2 * 2 + 1
    kernel = torch.stack([point_spread(side, rng) for _ in x])[:, None]
    true = (
        kernel * (1 + 2 * error * rng.normal(kernel))
        + 0.1 * error * kernel.amax() * rng.normal(kernel) / side
    )
    return Blur(true / true.sum((2, 3), keepdim=True), x, "periodic")(x), kernel


def _blur(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """With a rim of the data missing; and now and then given as a plain operator."""
    data, kernel = _blurred(x, spec, error, rng)
    rim = torch.ones(x.shape[-2:], dtype=torch.bool)
    width = rng.randint(1, max(1, kernel.shape[-1] // 4))
    rim[width:-width, width:-width] = False
    as_operator = rng.chance(0.3)

    def keywords(device: torch.device) -> dict[str, Any]:
        given = {"kernel": kernel.to(device), "missing": rim.to(device)}
        return {"operator": as_pair(given, x.to(device))} if as_operator else given

    return Measured(data, x, keywords, 10 if as_operator else 6)


def _photograph(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """What ``tc.deblur`` meets: a frame with light from outside it, and its ``psf``."""
    data, kernel = _blurred(x, spec, error, rng)
    rows, cols = (min(kernel.shape[-1], n - 1) // 2 for n in x.shape[-2:])
    frame = ..., slice(rows, x.shape[-2] - rows), slice(cols, x.shape[-1] - cols)
    return Measured(data[frame], x[frame], lambda on: {"psf": kernel.to(on)}, 0)


def _mask(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """Scattered pixels, and now and then small holes, or the colours of a Bayer filter."""
    chance = torch.rand(x.shape, generator=rng.generator)
    chance = chance if rng.chance(0.3) else chance[:, :1]
    shares = [1.0 if rng.chance(0.08) else rng.log_uniform(*spec.fraction) for _ in x]
    missing = chance >= torch.tensor(shares).view(-1, 1, 1, 1)
    if rng.chance(0.15):
        width = rng.uniform(1, 3)
        missing = 3.5 * width * blurred(rng.normal(chance), width, width) > rng.uniform(0.3, 1.3)
    elif x.shape[1] == 3 and rng.chance(0.4):
        rows, cols = (torch.arange(n) % 2 for n in x.shape[-2:])
        missing = torch.stack([rows[:, None] + cols != k for k in range(3)])
    return Measured(x * ~missing, x, lambda on: {"missing": missing.to(on)}, 1, ~missing)


_KINDS = {
    "mri": _mri,
    "ct": _ct,
    "reduction": _reduction,
    "blur": _blur,
    "deblur": _photograph,
    "mask": _mask,
}


def as_pair(keywords: dict[str, Any], like: Tensor) -> tuple[LinearMap, LinearMap]:
    """The measurement that these keywords describe, whatever a solver's own boundary is."""
    if "operator" in keywords:
        return keywords["operator"]
    if "kernel" in keywords:
        blur = Blur(keywords["kernel"], like, "periodic")
        return blur, blur.adjoint
    return (lambda u: u * ~keywords["missing"],) * 2  # type: ignore[return-value]


def measure(kind: str, x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """``error`` is how far a blur or a scanner strays from what the solver is told of it.

    A volume is measured slice by slice.
    """
    flat = _KINDS[kind](x.flatten(1, -3), spec, error, rng)
    if x.ndim == 4:
        return flat

    def keywords(device: torch.device) -> dict[str, Any]:
        forward, adjoint = as_pair(flat.keywords(device), flat.target.to(device))
        pair = lambda u: forward(u.flatten(1, 2)), lambda y: adjoint(y).unflatten(1, x.shape[1:3])
        return {"operator": pair}

    return flat._replace(target=flat.target.unflatten(1, x.shape[1:3]), keywords=keywords)
