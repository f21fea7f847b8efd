"""Simulated instruments for training: each draws a linear measurement of a batch of images.

All have a norm of about one. They are private, since users bring deepinv's, MRpro's or their own.
A measurement is made in a worker process and used on any device, so it holds tensors and a
function that pickles, and never a closure.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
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
    describe: Callable[..., dict[str, Any]]
    """Makes what a solver is told of the ``tensors``."""
    tensors: tuple[Tensor, ...]
    steps: int
    """Of conjugate gradients, that a data step needs."""
    support: Tensor | float = 1.0
    """A factor on the noise: zero where nothing is measured."""

    def keywords(self) -> dict[str, Any]:
        """What a solver is told."""
        return self.describe(*self.tensors)

    def for_any_boundary(self) -> dict[str, Any]:
        """The same, with a blur that wraps given as an operator."""
        found = self.keywords()
        return {"operator": as_pair(found, self.target)} if "kernel" in found else found


def _radon_tables(shape: Sequence[int], angles: Tensor, spare: int = 3) -> tuple[Tensor, ...]:
    """The projection's matrix and its transpose, each as the three arrays of compressed rows."""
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
        )
        ahead = back.t().to_sparse_csr()
    return tuple(t for m in (ahead, back) for t in (m.crow_indices(), m.col_indices(), m.values()))


def _projector(shape: Sequence[int], views: int, *tables: Tensor) -> dict[str, Any]:
    sinogram = views, (len(tables[0]) - 1) // views

    def product(arrays: Any, source: Sequence[int], size: Sequence[int]) -> LinearMap:
        rows, columns, values = arrays
        with warnings.catch_warnings(action="ignore"):
            matrix = torch.sparse_csr_tensor(
                rows, columns, values, (math.prod(size), math.prod(source))
            )
        return lambda x: (matrix @ x.reshape(-1, matrix.shape[1]).T).T.reshape(*x.shape[:-2], *size)

    # Autograd alone would transpose the sparse matrix in every backward pass.
    pair = product(tables[:3], shape, sinogram), product(tables[3:], sinogram, shape)
    return {"operator": with_adjoint(*pair)}


def radon(
    shape: Sequence[int], angles: Tensor, device: torch.device | str, spare: int = 3
) -> tuple[LinearMap, LinearMap]:
    """Parallel beams, with each pixel shared between its two nearest detectors.

    The row of detectors is longer than the image's diagonal by ``spare``.
    """
    tables = (table.to(device) for table in _radon_tables(shape, angles, spare))
    return _projector(shape, len(angles), *tables)["operator"]


def _ct(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    views = max(2, round(x.shape[-1] * rng.log_uniform(*spec.views)))
    arc = math.pi * (rng.uniform(0.6, 0.9) if rng.chance(0.15) else 1)
    angles = rng.uniform(0, math.pi) + torch.arange(views) * arc / views
    describe, tables = partial(_projector, x.shape[-2:], views), _radon_tables(x.shape[-2:], angles)
    data = describe(*tables)["operator"][0](x)
    if error:  # A real detector blurs, and no two of its cells have the same gain.
        data = blurred(data, 0, 5 * error) * (1 + 0.03 * error * rng.normal(data[..., :1, :]))
    # The same noise harms far more here, since most of the operator's gains are small.
    return Measured(data, x, describe, tables, 10, 0.25)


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


def _scanner(is_complex: bool, mask: Tensor, coils: Tensor) -> dict[str, Any]:
    def forward(u: Tensor) -> Tensor:
        return mask * torch.fft.fft2(coils * u[:, :, None], norm="ortho")

    def adjoint(k: Tensor) -> Tensor:
        u = (coils.conj() * torch.fft.ifft2(mask * k, norm="ortho")).sum(2)
        return u if is_complex else u.real

    return {"operator": (forward, adjoint)}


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
    describe = partial(_scanner, is_complex)
    data = describe(mask, coils)["operator"][0](x)
    return Measured(data, x, describe, (mask, coils), 6 if len(coils) > 1 else 3, mask)


def _sensor(factor: int, width: float) -> dict[str, Any]:
    def optics(u: Tensor) -> Tensor:
        return blurred(u, width, width) if width else u

    pair = (
        lambda u: factor * F.avg_pool2d(optics(u), factor),
        lambda y: optics(F.interpolate(y, scale_factor=factor) / factor),
    )
    return {"operator": pair}


def _reduction(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    factor = rng.randint(*(min(round(end), *x.shape[-2:]) for end in spec.factor))
    x = x[..., : x.shape[-2] // factor * factor, : x.shape[-1] // factor * factor]
    width = rng.chance(0.4) * factor * rng.uniform(0.1, 0.45)  # The optics, before the pixels.
    describe = partial(_sensor, factor, width)
    return Measured(describe()["operator"][0](x), x, describe, (), 5 if width else 1)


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


def _named(names: Sequence[str], *tensors: Tensor) -> dict[str, Any]:
    return dict(zip(names, tensors, strict=True))


def _plain_blur(kernel: Tensor, like: Tensor) -> dict[str, Any]:
    return {"operator": as_pair({"kernel": kernel}, like)}


def _blur(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """With a rim of the data missing; and now and then given as a plain operator."""
    data, kernel = _blurred(x, spec, error, rng)
    rim = torch.ones(x.shape[-2:], dtype=torch.bool)
    width = rng.randint(1, max(1, kernel.shape[-1] // 4))
    rim[width:-width, width:-width] = False
    if rng.chance(0.3):
        return Measured(data, x, _plain_blur, (kernel, x), 10)
    return Measured(data, x, partial(_named, ["kernel", "missing"]), (kernel, rim), 6)


def through_optics(x: Tensor, rng: Random) -> Measured:
    """A microscope's or a telescope's blur: a core with a halo, and longer along the depth."""
    width, axes = rng.log_uniform(0.7, 2.2), [torch.arange(-7.0, 8)] * (x.ndim - 2)
    steps = [rng.uniform(0.4, 1), 1, 1][5 - x.ndim :]
    square = sum(
        (s * a) ** 2 for s, a in zip(steps, torch.meshgrid(axes, indexing="ij"), strict=True)
    )
    tail = rng.log_uniform(1.5, 30)
    kernel = ((1 + square / (2 * tail * width**2)) ** -tail)[None, None]  # type: ignore[index]
    kernel = kernel / kernel.sum()
    return Measured(Blur(kernel, x, "periodic")(x), x, _plain_blur, (kernel, x), 10)


def _uneven_blur(kernel: Tensor, gain: Tensor) -> dict[str, Any]:
    blur = Blur(kernel, gain, "periodic")
    return {"operator": (lambda u: gain * blur(u), lambda y: blur.adjoint(gain * y))}


def through_sensor(x: Tensor, rng: Random) -> Measured:
    """A small aperture, and a response that flattens in the light, linearised at the truth."""
    axis, radius = torch.arange(-4.0, 5), rng.uniform(1, 3.5)
    norm = rng.choice((2, 8))  # Round, or nearly square.
    taps = (radius + 1 - (axis[:, None] ** norm + axis**norm) ** (1 / norm)).clamp(0, 1)
    kernel = (taps / taps.sum()).view((1,) * (x.ndim - 2) + taps.shape)
    gain = torch.exp(-rng.uniform(0, 3) * (Blur(kernel, x, "periodic")(x) - x.mean()))
    data = _uneven_blur(kernel, gain)["operator"][0](x)
    return Measured(data, x, _uneven_blur, (kernel, gain), 10)


def _photograph(x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """What ``tc.deblur`` meets: a frame with light from outside it, and its ``psf``."""
    data, kernel = _blurred(x, spec, error, rng)
    rows, cols = (min(kernel.shape[-1], n - 1) // 2 for n in x.shape[-2:])
    frame = ..., slice(rows, x.shape[-2] - rows), slice(cols, x.shape[-1] - cols)
    return Measured(data[frame], x[frame], partial(_named, ["psf"]), (kernel,), 0)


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
    return Measured(x * ~missing, x, partial(_named, ["missing"]), (missing,), 1, ~missing)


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


def _by_slices(describe: Callable[..., Any], like: Tensor, *tensors: Tensor) -> dict[str, Any]:
    forward, adjoint = as_pair(describe(*tensors), like.flatten(1, 2))
    pair = lambda u: forward(u.flatten(1, 2)), lambda y: adjoint(y).unflatten(1, like.shape[1:3])
    return {"operator": pair}


def measure(kind: str, x: Tensor, spec: Operator, error: float, rng: Random) -> Measured:
    """``error`` is how far a blur or a scanner strays from what the solver is told of it.

    A volume is measured slice by slice.
    """
    flat = _KINDS[kind](x.flatten(1, -3), spec, error, rng)
    if x.ndim == 4:
        return flat
    target, describe = flat.target.unflatten(1, x.shape[1:3]), partial(_by_slices, flat.describe)
    return flat._replace(target=target, describe=describe, tensors=(target, *flat.tensors))


def with_noise(measured: Measured, levels: Sequence[float], rng: Random) -> tuple[Tensor, Tensor]:
    """The data under Gaussian noise of a level for each image, and the sigma that this gives."""
    y, sigma, support = measured.data, torch.tensor(levels), measured.support
    noise = (
        torch.complex(rng.normal(y.real), rng.normal(y.real)) if y.is_complex() else rng.normal(y)
    )
    if isinstance(support, float):
        sigma, support = sigma * support, 1.0
    return y + support * sigma.view(-1, *(1,) * (y.ndim - 1)) * noise, sigma
