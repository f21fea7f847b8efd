"""CurvNet: a small network that steers an unrolled elastica solver."""

import functools
from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.archive import Versioned, load_model
from .._utils.checks import as_batch, check_choice, check_count, like_input
from .._utils.pickles import public
from ..noise._profile import OCTAVES, LocalNoise, NoiseProfile, effective_level
from ..noise._units import NOISE_LEVEL, apply_residual, noise_argument, noise_units
from ..ops._differences import Field, grad
from ..ops._filters import binomial, local_mean
from ..ops._fusion import can_fuse, fusing, stage
from ..ops._padding import cropped, fast_shape, pad_to
from ..ops._pointwise import add, dot
from ..solvers._core.gradients import with_zero_gradients
from ..solvers._splitting import ElasticaSplitting
from ._unet import Conditioning, M, ProfiledUNet, UNet, channels_last

_OUTPUTS = {"elastica": 4, "tv": 3, "none": 1}
# Of the mean level: where a map of sigma is zero, the network still has a unit.
_LEAST_LEVEL = 0.01
_STEEP = 12 * NOISE_LEVEL  # A slope that dwarfs the noise.


def shipped_weights(name: str) -> Traversable:
    return resources.files(__package__) / f"{name}.safetensors"


def load_shipped(name: str, make: Callable[..., M]) -> M:
    """``make`` builds the model from the settings in the file."""
    with resources.as_file(shipped_weights(name)) as path:
        return load_model(path, lambda _, arguments: make(**arguments))[0]


def _as_planes(x: Tensor) -> Tensor:
    """Every plane as an image of its own: the first channel of all images, then the second."""
    return x.transpose(0, 1).flatten(0, 1)[:, None]


def _clipped(slope: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    """The slope, softly held to ``limit``; and a weight that falls from one to zero past that."""
    ratio = (slope / limit).clamp(-1e4, 1e4)
    trust = torch.rsqrt(1 + ratio.square().square())
    return limit * ratio * trust.sqrt(), trust


@stage
def _cut(slope: Field, unit: Tensor) -> tuple[Field, Field, Tensor]:
    """Both slopes clipped, their weights, and the smaller weight."""
    limit = _STEEP * unit
    clipped, trust = zip(*[_clipped(s, limit) for s in slope], strict=True)
    return clipped, trust, torch.minimum(*trust)


@stage
def _in_noise_units(
    planes: Tensor, sigma: Tensor, octaves: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """:func:`noise_units` for the noise's effective level; and the octaves over that level."""
    if octaves is None:
        return *noise_units(planes, sigma), None
    effective = effective_level(octaves)[..., None]
    return *noise_units(planes, sigma * effective[..., None]), octaves / effective


@stage
def _restored(plane: Tensor, level: Tensor, scale: Tensor, like: Tensor) -> Tensor:
    """Undo the units, the padding and :func:`_as_planes`."""
    cut = cropped(level * plane, like).reshape(like.transpose(0, 1).shape)
    return scale * cut.transpose(0, 1)


_slope = stage(grad)


@stage
def _plane_conditions(planes: Tensor, octaves: Tensor | None) -> Tensor:
    count, channels = planes.shape[:2]
    excess = planes.new_zeros(count, channels, OCTAVES)
    if octaves is not None:
        excess = excess + octaves - 1
    index = torch.arange(channels, device=planes.device)
    roles = torch.stack((index == 0, index > 0), -1).to(planes.dtype) * float(channels == 3)
    return torch.cat((2 * excess, roles.expand(count, -1, -1)), -1).transpose(0, 1).flatten(0, 1)


@stage
def _map_conditions(share: Tensor, growth: Tensor | None, guide: Tensor | None) -> Tensor:
    share = F.avg_pool2d(share, 2)
    maps = 3 * torch.cat((torch.zeros_like(share) if growth is None else growth, 1 - share), 1)
    maps = maps if guide is None else torch.cat((maps, F.pixel_unshuffle(guide, 2)), 1)
    return channels_last(maps)


@stage
def _energy_maps(
    fields: Tensor, slope: Field, unit: Tensor, trust: Field | None, curved: bool
) -> tuple[Tensor, Tensor | None, Field, Field]:
    """From the network's output: a, b, the field v, and the solver's offset."""
    # Bounded weights bound how far the solver can move a pixel, in units of sigma.
    a = torch.sigmoid(fields[:, 2:3] - 2)
    b = 0.2 * torch.sigmoid(fields[:, 3:4] - 3) if curved else None
    v: Field = NOISE_LEVEL * fields[:, :1], NOISE_LEVEL * fields[:, 1:2]
    offset = add(v, slope, -1 / unit)
    if trust is not None:
        share = torch.minimum(*trust)
        a, b = a * share, None if b is None else b * share
        offset = offset[0] * trust[0], offset[1] * trust[1]
    return a, b, v, offset


def _visible_unit(slope: Field, level: Tensor) -> Tensor:
    """``level``, or more where the slopes all around are steep."""
    return (level**4 + (local_mean(dot(slope, slope), 4) / _STEEP**2) ** 2).sqrt().sqrt()


class Maps(NamedTuple):
    """What the network chose: the input's shape and unit, and opponent channels for colour."""

    a: Tensor
    b: Tensor
    offset: Field


class ProfiledMaps(NamedTuple):
    """Likewise, and the shift of the data: the energy's last term is ``‖u − f − shift‖²``."""

    a: Tensor
    b: Tensor
    offset: Field
    shift: Tensor


@public()
class CurvNet(Versioned):
    """A denoiser in which a CNN chooses the energy and a solver lowers it.

    The CNN predicts maps a and b and a field v. A few iterations of :class:`ElasticaSplitting`,
    with learned steps, then lower ``Σ (a + b κ²)|∇u − v| + (lam/2)‖u − f‖²``. It sees the image in
    units of sigma, so the result is the same in any unit and under any offset. Three channels are
    denoised in an opponent colour space, and any other number one by one.

    Args:
        regulariser: ``"elastica"``; ``"tv"`` for ``b = 0``; ``"none"`` for the CNN alone, which
            then predicts the noise.
        width: channels of the CNN at half resolution.
        num_iters: iterations of the solver.
        profiled: a larger network that is also told how the noise depends on scale and
            brightness, and sees colours together. Without it, all noise is taken for white.
        clip_slopes: show the network no slope much over twelve times the noise, and let the solver
            take a steeper one for a cut. Any contrast is then safe, and noise goes right up to an
            edge. Weights must be trained with it.
        fast_colour: a profiled network takes the two colour differences together, and at a lower
            resolution, in about half the time.
        deep_grey: a profiled network refines a grey image with a second U-Net, which adds half
            to the time. Loading a state dict sets this and ``fast_colour`` to match it.
        fused: run the solver through ``torch.compile``.

    >>> model = tc.CurvNet.pretrained()
    >>> image, maps = model(torch.rand(1, 3, 40, 50), 0.1, return_maps=True)
    >>> image.shape == maps.a.shape
    True
    """

    profiled = clip_slopes = False

    def __init__(
        self,
        regulariser: str = "elastica",
        *,
        width: int = 32,
        num_iters: int = 4,
        profiled: bool = False,
        clip_slopes: bool = False,
        fast_colour: bool = False,
        deep_grey: bool = False,
        fused: bool = False,
    ) -> None:
        super().__init__()
        check_choice(regulariser, "regulariser", _OUTPUTS)
        self.regulariser, self.width, self.profiled = regulariser, width, profiled
        self.clip_slopes = clip_slopes
        if (fast_colour or deep_grey) and not profiled:
            name = "fast_colour" if fast_colour else "deep_grey"
            raise ValueError(f"{name}=True needs profiled=True; give both, or neither")
        sizes = _OUTPUTS[regulariser], check_count(width, "width")
        self.network = ProfiledUNet(*sizes, fast_colour, deep_grey) if profiled else UNet(*sizes)
        self.solver = None
        if regulariser != "none":
            self.solver = ElasticaSplitting(
                b=0.0,
                tau=0.5,
                num_iters=num_iters,
                learnable=("lam", "tau"),
                per_iteration=True,
                fused=fused,
            )

    @property
    def fast_colour(self) -> bool:
        return self.profiled and self.network.chroma is not None

    @property
    def deep_grey(self) -> bool:
        return self.profiled and self.network.refiner is not None

    @property
    def _is_fused(self) -> bool:
        return self.solver is not None and self.solver.fused

    def _compiles(self, batch: Tensor) -> bool:
        return self._is_fused and can_fuse(batch)

    @classmethod
    def pretrained(cls, *, profiled: bool = False, fused: bool = False) -> "CurvNet":
        """A shipped model, to use or to train further.

        The plain one is for white noise from about 3/255 to 75/255 of the image's range, and the
        profiled one suits any noise.
        """
        name = "curvnet-profiled" if profiled else "curvnet"
        return load_shipped(name, functools.partial(cls, fused=fused))

    def forward(
        self, x: Tensor, sigma: Tensor | float | NoiseProfile, *, return_maps: bool = False
    ) -> Any:
        """Denoise ``x``. ``sigma`` is a float, ``(B,)``, a map or a noise profile.

        Returns the image, or with ``return_maps`` the image and its maps ``(a, b, offset)``, to
        which a profiled model adds ``shift``.
        """
        if return_maps and self.solver is None:
            raise ValueError("return_maps=True needs a regulariser other than 'none'")
        batch = as_batch(x)
        if batch.shape[0] == 0:
            nothing = with_zero_gradients(x.clone(), self)
            empty = nothing, nothing, (nothing, nothing)
            found_none = ProfiledMaps(*empty, nothing) if self.profiled else Maps(*empty)
            return (nothing, found_none) if return_maps else nothing
        if not return_maps:
            result = apply_residual(self.residual, batch, noise_argument(sigma, batch))
            return like_input(with_zero_gradients(result, self), x)
        found: list[Tensor] = []
        residual = functools.partial(self.residual, maps=found)
        image = like_input(apply_residual(residual, batch, noise_argument(sigma, batch)), x)
        a, b, down, along, *shift = (like_input(plane, x) for plane in found)
        maps = a, b, (down, along)
        return image, ProfiledMaps(*maps, shift[0]) if self.profiled else Maps(*maps)

    def residual(
        self,
        planes: Tensor,
        noise: LocalNoise,
        maps: list[Tensor] | None = None,
        guide: Tensor | None = None,
    ) -> Tensor:
        """What to add to a batch in opponent colours; the energy's maps go into ``maps``.

        ``guide`` is a second image, for a network whose ``head_maps`` has room for it.
        """
        with fusing(self._compiles(planes)):
            return self._residual(planes, noise, maps, guide)

    def _residual(
        self, planes: Tensor, noise: LocalNoise, maps: list[Tensor] | None, guide: Tensor | None
    ) -> Tensor:
        f, level, scale, octaves = _in_noise_units(planes, noise.sigma, noise.octaves)
        noise = noise._replace(octaves=octaves)
        shape = fast_shape(planes, self.network.stride)
        f = pad_to(_as_planes(f), shape)
        if noise.varies():
            level = pad_to(_as_planes(level.expand_as(planes)), shape)
        else:
            level = _as_planes(level.expand(*planes.shape[:2], 1, 1))
        slope = _slope(f)
        unit, trust, conditioning = level.clamp(min=_LEAST_LEVEL), None, None
        # Steep slopes in units of faint noise would overflow float16.
        if self.clip_slopes or (not self.profiled and self.network.precision(f) == torch.float16):
            slope, trust, share = _cut(slope, unit)
            if not self.clip_slopes:  # Not trained for cuts, it does harm where they crowd.
                level = level * binomial(share)
        elif self.profiled:
            # Where the picture dwarfs the noise, the network sees it in a larger unit and its
            # result fades out. That bounds its input, and the harm that it can do.
            unit = _visible_unit(slope, unit)
            share = level / unit
            level = level * share * share
        if self.profiled:
            conditioning = self._conditioning(planes, noise, share, guide)
        is_map = noise.varies() or (self.profiled and not self.clip_slopes)
        coarse = F.avg_pool2d(unit, 2) if is_map else unit
        fields = self.network(slope, coarse * (2 * NOISE_LEVEL), conditioning)
        restored = functools.partial(_restored, level=level, scale=scale, like=planes)
        shift = NOISE_LEVEL * fields[:, -1:] if self.profiled else torch.zeros_like(f)
        if self.solver is None:
            return restored(shift + NOISE_LEVEL * fields[:, :1])
        a, b, v, offset = _energy_maps(fields, slope, unit, trust, self.regulariser == "elastica")
        if maps is not None:
            v = v if trust is None else add(offset, grad(f), 1 / unit)
            maps += map(restored, (a, torch.zeros_like(a) if b is None else b, *v, shift))
        # The unknown is the change u − f, which keeps its digits however faint the noise is.
        return restored(self.solver(shift, a=a, b=b, offset=offset))

    def _conditioning(
        self, planes: Tensor, noise: LocalNoise, share: Tensor, guide: Tensor | None
    ) -> Conditioning:
        (height, width), growth = share.shape[-2:], noise.growth
        growth = None if growth is None else pad_to(_as_planes(growth), (height // 2, width // 2))
        guide = None if guide is None else pad_to(_as_planes(guide), (height, width))
        maps = _map_conditions(share, growth, guide)
        return Conditioning(_plane_conditions(planes, noise.octaves), maps, planes.shape[1] == 3)
