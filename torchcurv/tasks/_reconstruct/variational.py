"""Reconstruction by a solver alone, with its weight chosen for each image."""

import math
from typing import Any

import torch
from torch import Tensor

from ...data._scales import scales_of
from ...data._term import DataTerm
from ...ops._pointwise import total
from ...solvers import ElasticaSplitting, GaussianCurvature, TotalVariation

METHODS = ("elastica", "gaussian-curvature", "tv")

_CONTRAST = 0.08  # That of a photograph in [0, 1], which the solvers' parameters suit.
_STRONGEST, _RATIO, _TRIALS = 0.3, 3.0, 8  # TV's weights to try.
_TRIAL_ITERATIONS, _ITERATIONS = 12, 60
# The curvature models go on from TV's result. ``share`` is their weight on length over TV's.
_ELASTICA = {"a": 0.05, "b": 0.01, "tau": 0.1, "share": 0.55}
_GAUSSIAN = {"alpha": 0.5, "tau": 0.05, "gamma": 5.0, "share": 0.7}


@torch.no_grad()
def _best_weight(
    y: Tensor, given: dict[str, Any], u: Tensor, guide: Tensor, **options: Any
) -> tuple[Tensor, Tensor]:
    """TV's weight whose result is nearest to ``guide``, by a parabola through the best trials.

    Held-out measurements would do without a guide, but choose too weak a weight on real data,
    whose errors are correlated. Each trial goes on from the last, beginning at ``u``. The best
    one's image is returned too, since a weak weight converges far sooner from there.
    """
    solver, images = TotalVariation(num_iters=_TRIAL_ITERATIONS, **options), []
    for k in range(_TRIALS):
        images.append(u := solver(y, a=_STRONGEST / _RATIO**k, init=u, **given))
    errors = [(total((u - guide) ** 2).flatten() + 1e-30).log() for u in images]
    table = torch.stack(errors)
    best = table.argmin(0, keepdim=True).clamp(1, _TRIALS - 2)
    before, at, after = (table.gather(0, best + k)[0] for k in (-1, 0, 1))
    shift = ((before - after) / (2 * (before + after - 2 * at)).clamp(min=1e-9)).clamp(-1, 1)
    weight = _STRONGEST * torch.exp(-math.log(_RATIO) * (best[0] + shift))
    return weight, torch.stack(images)[best[0], torch.arange(len(u))]


def by_solver(
    method: str, data: DataTerm, guide: Tensor, strength: float, fused: bool, watch: Any = None
) -> Tensor:
    """``guide`` only picks the weight, and the image owes nothing else to it."""
    scales = scales_of(data)
    unit, root = scales.contrast / _CONTRAST, scales.gain.sqrt()
    y, bounds = data.y / (unit * root), data.bounds
    given: dict[str, Any] = {
        "operator": (lambda u: data.forward(u) / root, lambda r: data.adjoint(r) / root),
        "weights": data.weights,
        "bounds": bounds and [end if end is None else end / unit for end in bounds],
    }
    options: dict[str, Any] = {"spatial_dims": guide.ndim - 2, "fused": fused}

    def run(solver: Any, **arguments: Any) -> Tensor:
        for u in solver.iterates(y, **arguments, **given):
            if watch is not None:
                watch(unit * u)
        return u

    with torch.device(y.device):
        a, u = _best_weight(y, given, data.start / unit, guide / unit, coupled=True, **options)
        a = strength * a
        options["num_iters"] = _ITERATIONS
        u = run(TotalVariation(coupled=True, **options), a=a, init=u)
        if method == "elastica":
            length, b, tau, share = _ELASTICA.values()
            solver: Any = ElasticaSplitting(
                length, b, tau=tau, momentum=0.85, staggered=True, coupled=True, **options
            )
            u = run(solver, lam=length / (share * a), init=u)
        elif method == "gaussian-curvature":
            alpha, tau, gamma, share = _GAUSSIAN.values()
            solver = GaussianCurvature(alpha, tau=tau, gamma=gamma, momentum=0.85, **options)
            u = run(solver, beta=share * a / alpha, init=u)
    return data.project(unit * u)
