"""Every denoiser behind one face: a batch in opponent colours and its noise in, a change out."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor, nn

from ..._utils.checks import check_choice
from ..._utils.resident import resident
from ...models._curvnet import CurvNet
from ...noise._profile import LocalNoise
from ...noise._units import NOISE_LEVEL, Noise, plane_levels
from ...noise._whitening import by_octaves, faded
from ...ops._colour import decorrelate
from ...ops._padding import cropped, fast_shape, pad_to
from ...solvers import ElasticaALM, ElasticaSplitting, GaussianCurvature, Solver, TotalVariation
from .._shared import rules

METHODS = ("curvnet", "elastica", "gaussian-curvature", "tv")

# Of the elastica solvers, ALM gives the best image in few iterations once its penalties are fitted.
_SOLVERS: dict[str, tuple[Callable[..., Solver], int]] = {
    "tv": (TotalVariation, 20),
    "elastica": (ElasticaALM, 20),
    "gaussian-curvature": (partial(GaussianCurvature, momentum=0.9), 16),
    "surface": (partial(GaussianCurvature, momentum=0.9), 26),
}


def by_planes(solver: Solver, f: Tensor, values: dict[str, Tensor]) -> Tensor:
    """Run each channel as an image of its own, with its own values, at a size the FFT likes."""
    each = *f.shape[:2], *(1,) * (f.ndim - 2)
    flat = {name: value.expand(each).flatten() for name, value in values.items()}
    u = solver(pad_to(f.flatten(0, 1)[:, None], fast_shape(f)), **flat)
    return cropped(u, f).reshape(f.shape)


class Ruled(nn.Module):
    """A classical solver whose parameters come from a fitted rule."""

    def __init__(self, rule: str, fused: bool, spacing: Sequence[float] | None = None) -> None:
        """For volumes, give their ``spacing``."""
        super().__init__()
        kind, iterations = _SOLVERS[rule]
        self.rule, self.solver = rule, kind(num_iters=iterations, fused=fused, spacing=spacing)
        self.weight = 1.0 if spacing is None else rules.volume_weight(spacing)
        self.finish = None
        if rule == "elastica":  # ALM leaves small steps in shading, which the splitting rounds off.
            weights = 0.015 * self.weight, 0.003 * self.weight
            self.finish = ElasticaSplitting(*weights, tau=0.5, num_iters=4, spacing=spacing)

    def detail(self, x: Tensor, noise: Noise) -> Tensor:
        """What the rule needs to know of the whole image, before that is cut into tiles."""
        blocks = decorrelate(rules.halved(x))
        return rules.detail(blocks, plane_levels(noise, x), 2 if self.rule == "surface" else 1)

    def forward(self, planes: Tensor, noise: LocalNoise, detail: Tensor) -> Tensor:
        values = rules.parameters(self.rule, detail)
        if self.weight != 1:
            values |= {name: self.weight * values[name] for name in "ab" if name in values}

        def smooth(f: Tensor) -> Tensor:
            u = by_planes(self.solver, f, values)
            return u if self.finish is None else by_planes(self.finish, u, {})

        return by_octaves(smooth, planes, noise)


class Learned(nn.Module):
    """A CurvNet, or a solver that sees each image at the noise level of its training."""

    def __init__(self, model: CurvNet | Solver) -> None:
        super().__init__()
        self.model = model

    def detail(self, x: Tensor, noise: Noise) -> None:
        return None

    def forward(self, planes: Tensor, noise: LocalNoise, detail: None) -> Tensor:
        if isinstance(self.model, CurvNet):
            return self.model.change(planes, noise)
        ratio = (self.model.trained_sigma or NOISE_LEVEL) / NOISE_LEVEL
        return by_octaves(lambda f: self.model(ratio * f) / ratio, planes, noise)


class Faded(Learned):
    """The plain CurvNet, which was not trained for noise that is faint beside the picture."""

    def forward(self, planes: Tensor, noise: LocalNoise, detail: None) -> Tensor:
        return faded(super().forward(planes, noise, detail), planes, noise.sigma)


Method = Ruled | Learned


def _built(name: str, fused: bool, *, weights: bool = True) -> Method:
    if name not in ("curvnet", "profiled"):
        return Ruled(name, fused)
    model = (CurvNet.pretrained if weights else CurvNet)(profiled=name == "profiled", fused=fused)
    return Learned(model) if model.profiled else Faded(model)


def shipped(name: str, like: Tensor, fused: bool) -> Method:
    """A rule's solver, ``"curvnet"`` for white noise, or the ``"profiled"`` one for any other."""
    return resident(_built, like, name, fused)


def check_method(method: str | nn.Module) -> None:
    if isinstance(method, Solver) and method.segments:
        raise ValueError(f"method is a {type(method).__name__}, which segments; give a denoiser")
    if not isinstance(method, (Solver, CurvNet)):
        check_choice(method, "method", METHODS)


def sees_raw_pixels(method: str | nn.Module) -> bool:
    """Whether it is a solver that must get the image as it is, whatever the noise."""
    return isinstance(method, Solver) and (method.counts_photons or not method.trained_sigma)
