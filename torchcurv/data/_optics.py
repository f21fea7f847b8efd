"""The point spread function of a widefield microscope, from its optics."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils.checks import check_count, check_level

Optic = Tensor | float

_AXIAL_ZEROS, _AIRY_RADII = 2.2, 4.0  # How far the default shape reaches along and across the axis.
_FINE = 16  # Radii for each pixel, between which the profile is interpolated.
_LARGEST = 1 << 27  # Voxels.


def _default_shape(optics: Sequence[float], steps: Sequence[float]) -> list[int]:
    na, wavelength, index = optics
    depth = _AXIAL_ZEROS * 2 * wavelength * index / na**2 * (len(steps) == 3)
    cone = min(1.0, na / math.sqrt(index**2 - na**2))
    radius = max(_AIRY_RADII * 0.61 * wavelength / na, depth * cone)
    reaches = (depth, radius, radius)[-len(steps) :]
    return [2 * math.ceil(reach / step) + 1 for reach, step in zip(reaches, steps, strict=True)]


def _bessel_j0(x: Tensor, largest: float) -> Tensor:
    """As an integral, since torch's own has no gradient."""
    count = math.ceil(largest / 3) + 12
    sines = (math.sin((k + 0.5) * math.pi / 2 / count) for k in range(count))
    return sum((torch.cos(x * sine) for sine in sines), torch.zeros_like(x)) / count


def widefield_psf(
    na: Optic,
    wavelength: Optic,
    index: Optic,
    spacing: Sequence[float],
    shape: Sequence[int] | None = None,
) -> Tensor:
    """The PSF of an ideal widefield microscope, for :func:`deblur`. It sums to one.

    This is scalar diffraction theory, with the exact defocus of each ray. It knows of no
    aberration, so the specimen's refractive index should be near that of the immersion. Gradients
    reach the first three arguments, if they are tensors.

    Args:
        na: the objective's numerical aperture.
        wavelength: of the emitted light in a vacuum, in the unit of ``spacing``.
        index: the refractive index of the immersion: 1 for air, 1.33 for water, 1.515 for oil.
        spacing: between slices, rows and columns; or rows and columns, for the plane in focus.
        shape: by default large enough for the first few rings.

    >>> tc.widefield_psf(1.3, 0.52, 1.515, (0.25, 0.1, 0.1)).shape
    torch.Size([19, 43, 43])
    """
    optics = {"na": na, "wavelength": wavelength, "index": index}
    if not isinstance(spacing, (tuple, list)) or len(spacing) not in (2, 3):
        raise ValueError(f"spacing={spacing!r} is not (slices, rows, columns) or (rows, columns)")
    for name, value in (*optics.items(), *(("spacing", step) for step in spacing)):
        check_level(value, name, zero=False)
    given = [value for value in optics.values() if isinstance(value, Tensor)]
    like = given[0] if given else torch.empty(0)
    aperture, length, medium = (
        torch.as_tensor(x).to(like.device, torch.float64) for x in optics.values()
    )
    numbers = [float(x.detach()) for x in (aperture, length, medium)]
    if not numbers[0] < numbers[2]:
        raise ValueError(
            f"na={numbers[0]:g} needs an immersion whose index is above it, not {numbers[2]:g}"
        )
    if not 0.02 < numbers[1] / spacing[-1] < 100:
        raise ValueError(
            f"wavelength={numbers[1]:g} and spacing={spacing!r} are not in one unit; use µm"
        )
    sides = _default_shape(numbers, spacing) if shape is None else shape
    if len(sides) != len(spacing) or math.prod(check_count(n, "shape") for n in sides) > _LARGEST:
        raise ValueError(f"shape={tuple(sides)} is too large, or lacks a side for each spacing")
    *z, down, along = (
        (torch.arange(n, device=like.device, dtype=torch.float64) - n // 2) * step
        for n, step in zip(sides, spacing, strict=True)
    )
    defocus, pitch = z[0] if z else down.new_zeros(1), min(spacing[-2:]) / _FINE
    places = torch.hypot(down[:, None], along) / pitch
    radii = pitch * torch.arange(int(places.max()) + 2, device=like.device, dtype=torch.float64)
    # The integral over the pupil's radius takes more nodes, the more its phase turns.
    turns = 2 * math.pi / numbers[1] * numbers[0] * float(radii[-1])
    most = turns + 2 * math.pi / numbers[1] * numbers[2] * float(defocus.abs().max())
    nodes, weights = (down.new_tensor(x) for x in np.polynomial.legendre.leggauss(24 + int(most)))
    sine, wavenumber = aperture * (nodes + 1) / 2, 2 * math.pi / length
    rings = (weights * sine)[:, None] * _bessel_j0(wavenumber * sine[:, None] * radii, turns)
    phase = wavenumber * defocus[:, None] * torch.sqrt(medium**2 - sine**2)
    profile = (phase.cos() @ rings) ** 2 + (phase.sin() @ rings) ** 2
    psf = torch.lerp(profile[:, places.long()], profile[:, places.long() + 1], places.frac())
    return (psf / psf.sum()).reshape(*sides).to(torch.promote_types(like.dtype, torch.float32))
