"""CurvaturePrior: a small learned energy on the curvature of level lines."""

from importlib import resources
from typing import Any

import torch
from torch import Tensor, nn

from .._migrations.states import load_prior, restore_prior
from .._utils.archive import Versioned, load_model
from .._utils.checks import as_batch, batch_parameter, check_level, dims_of, per_image
from .._utils.modes import full_precision, has_values, is_free_size, recorded
from .._utils.pickles import public
from ..ops._fusion import stage
from ..ops._lattice import Boundary, Lattice, lattice
from ._autograd import with_gradient
from ._filters import SteeredFilters
from ._level import Level, Weights
from ._pyramid import energy_of_planes

SCALE, NOISE = 0.05, 0.5
"""The defaults, for a photograph in [0, 1]."""
RULE_INPUTS = 12

# From the finest level: how many responses of each kind, potentials, and ratios among those.
_STEERED = (((4, 2, 1, 1, 4), 17, 7), ((6, 2, 1, 1, 6), 28, 12), ((8, 3, 1, 1, 8), 34, 14))
_FIXED = (((4, 0, 3, 3, 9), 17, 7), ((5, 0, 4, 4, 13), 28, 12), ((6, 0, 5, 5, 17), 34, 14))
_ACROSS = (2, 3, 4)  # The axes across which a volume is cut into planes.

Tables = tuple[tuple[Weights, ...], ...]
"""Every level's weights, for each direction of the planes."""


@public()
class CurvaturePrior(Versioned):
    r"""A learned energy on the curvature of level lines: a loss, or the prior of a solver.

    With s the ``scale``, and at each of three resolutions,

    .. math::

        R(u) = s^2 \sum_{\text{pixels}} \Big[ \sum_j h_j
            \log\Big(1 + \frac{\sum_i a_{ji} r_i^2}{1 + \sum_i b_{ji} r_i^2}\Big)
            + \sum_k g_k \Big(\sqrt{1 + \sum_i c_{ki} r_i^2} - 1\Big) \Big],

        r_i = (F_i + \cos 2\theta\, G_i + \sin 2\theta\, H_i) * u / s.

    F, G and H are learned filters of 5×5, and a, b, g and h are learned and not negative. The rows
    of c are those of a + b and of b. θ is the direction of the gradient, from a smoothed structure
    tensor, so each r is a derivative in the frame of the level line. The sums over i also take in
    the next finer resolution.

    Euler's elastica is a hand-written energy of the same derivatives. With :math:`u_n` across the
    level line and :math:`u_{tt}` along it, its curvature is :math:`\kappa^2 = u_{tt}^2 / u_n^2`,
    which is one such ratio. Its length term, :math:`|u_n|`, is one such root. The elastica weighs
    the ratio by that length, where this energy takes its logarithm, which spares corners.

    An offset, a change of sign, a flip and a quarter turn keep the energy. Channels, and the two
    parts of a complex image, add their r² and so share their edges; three channels are RGB. A
    volume's energy is the mean of those of its slices along the three axes. It is not convex.

    Args:
        curvature: if False, there is no G or H, and so no frame; there are more of F instead.

    >>> prior, ramp = tc.CurvaturePrior.pretrained(), torch.linspace(0, 1, 32).expand(1, 1, 32, 32)
    >>> prior(ramp, scale=0.05) < prior(tc.noise.gaussian(ramp, 0.05), scale=0.05)
    tensor([True])
    """

    rule: Tensor
    """The weights of the network by which the tasks choose this energy's parameters."""

    _format = 2
    _rule_shape = 24, RULE_INPUTS + 4  # Each hidden unit's weights on the inputs and the outputs.
    __setstate__ = restore_prior

    def __init__(self, curvature: bool = True) -> None:
        super().__init__()
        self.curvature, levels, finer = curvature, [], 0
        for counts, units, ratios in _STEERED if curvature else _FIXED:
            levels.append(Level(SteeredFilters(counts, curvature), units, ratios, finer))
            finer = sum(counts)
        self.levels: Any = nn.ModuleList(levels)
        self.register_buffer("rule", torch.zeros(self._rule_shape))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        load_prior(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    @classmethod
    def pretrained(cls) -> "CurvaturePrior":
        """The shipped energy, trained through denoising and many simulated operators."""
        if not has_values(torch.empty(0)):  # Only shapes are asked for.
            return cls()
        file = resources.files(__package__) / "curvature-prior.safetensors"
        with resources.as_file(file) as path:
            return load_model(path, lambda _, arguments: cls(**arguments))[0]

    def forward(
        self,
        u: Tensor,
        scale: Tensor | float = SCALE,
        *,
        noise: Tensor | float = NOISE,
        boundary: Boundary = "neumann",
    ) -> Tensor:
        """The energy of each image; a tensor with five axes is a batch of volumes.

        Args:
            u: real or complex.
            scale: the contrast under which structure counts as noise, in the unit of ``u``: a
                float, or one value for each image.
            noise: the level of the noise that the energy is to remove, over ``scale``. It is from
                0 for exact measurements to 1 for plain denoising, and shapes the potentials.
            boundary: ``"neumann"`` or ``"periodic"``.
        """
        dims, real = dims_of(u), u
        if isinstance(u, Tensor) and u.is_complex():
            real, parts = u.real, u[(None,) * (dims + 2 - u.ndim)]
            u = torch.cat((parts.real, parts.imag), 1)
        batch, grid = as_batch(u, "u", dims), lattice(boundary, dims)
        values = []
        for name, value in (("scale", scale), ("noise", noise)):
            if not isinstance(value, Tensor):
                check_level(value, name, zero=name == "noise")
            values.append(batch_parameter(value, batch, name))
            if values[-1].numel() != values[-1].shape[0]:
                raise ValueError(
                    f"{name} cannot be a map; give a float or one value for each image"
                )
        if batch.shape[0] == 0:
            return batch.flatten(1).sum(1)
        with full_precision(batch):
            tables = self._tables(values[1], batch, grid)
            energy, gradient = energy_and_gradient(batch, values[0], tables, grid)
        if not recorded(*values, *self.parameters()):
            energy = with_gradient(energy, batch, gradient)
        return per_image(energy, real, dims)

    def _tables(self, noise: Tensor, like: Tensor, grid: Lattice) -> Tables:
        """What every evaluation on batches ``like`` this shares."""
        if any(is_free_size(size) for size in like.shape[2:]):
            raise NotImplementedError(
                "the learned curvature energy exports for one image size only, since it halves "
                "odd and even sides differently; drop dynamic_shapes for the height and width"
            )
        noise = noise.reshape(-1).clamp(0, 1)
        several = torch.full_like(noise, 1.0 if like.shape[1] > 1 else 0.0)
        conditions = torch.stack((2 * noise.sqrt() - 1, 2 * noise**2, several), 1)

        def weights(axis: int | None) -> tuple[Weights, ...]:
            own, steps = conditions, grid.spacing
            if axis is not None:
                own = own if own.shape[0] == 1 else own.repeat_interleave(like.shape[axis], 0)
                steps = steps and (*steps[: axis - 2], *steps[axis - 1 :])
            finer = [0, *[level.filters.vectors for level in self.levels]]
            return tuple([level(own, finer[k], steps) for k, level in enumerate(self.levels)])

        return tuple([weights(axis) for axis in (_ACROSS if grid.volume else (None,))])

    def extra_repr(self) -> str:
        return "" if self.curvature else "curvature=False"


@stage
def _mean_over_planes(
    energies: tuple[Tensor, ...], halves: tuple[Tensor, ...], scale: Tensor
) -> tuple[Tensor, Tensor]:
    """The energy and its gradient, in the unit of the image."""
    sums = [energy.sum(1) for energy in energies]
    energy, half = (sum(parts[1:], parts[0]) for parts in (sums, halves))
    share = scale / len(halves)
    return energy.reshape(-1, *(1,) * (half.ndim - 1)) * (share * scale), half * (2 * share)


def energy_and_gradient(
    u: Tensor, scale: Tensor, tables: Tables, grid: Lattice
) -> tuple[Tensor, Tensor]:
    """R for each image of a batch, with all axes kept, and its gradient."""
    x, energies, halves = u / scale, [], []
    for axis, levels in zip(_ACROSS, tables, strict=False):
        stack = x.movedim(axis, 1) if grid.volume else x[:, None]
        each, half = energy_of_planes(stack.reshape(-1, *stack.shape[2:]), levels, grid.boundary)
        energies.append(each.reshape(stack.shape[:2]))
        halves.append(half.reshape(stack.shape).movedim(1, axis) if grid.volume else half)
    return _mean_over_planes(tuple(energies), tuple(halves), scale)
