"""A segmentation head that regularises logits, and so cannot saturate."""

from typing import TYPE_CHECKING, NamedTuple, Unpack

import torch
import torch.nn.functional as F
from torch import Tensor

from .._utils.pickles import public
from ..ops._differences import Field, div, div_inline, grad
from ..ops._fusion import stage
from ..ops._lattice import Lattice
from ..ops._pointwise import add, dot, norm, scale, soft_normal, total, zero_field
from ._core.keywords import Elastica, Given, Options
from ._core.parameters import SCALAR, WEIGHT, Value
from ._core.problem import Problem
from ._core.solver import Solver

_FLAT = 0.05  # A probability that changes by less than this from pixel to pixel has no outline.
_FOLLOW = 0.1  # A bound that kept up with the curvature would make the iteration cycle.


class State(NamedTuple):
    logits: Tensor
    p: Field
    """The dual of the regulariser."""
    bound: Tensor
    """``a + b κ²``, as it lags behind the curvature."""


def _probabilities(logits: Tensor) -> Tensor:
    return logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)


def _length_weight(slope: Field, a: Tensor, b: Tensor, grid: Lattice) -> Tensor:
    return a + b * div(soft_normal(slope, _FLAT), grid) ** 2


@stage
def _ascend(state: State, z: Tensor, a: Tensor, b: Tensor, tau: Tensor, grid: Lattice) -> State:
    slope = grad(_probabilities(state.logits), grid)
    p = add(state.p, slope, tau)
    bound = torch.lerp(state.bound, _length_weight(slope, a, b, grid), _FOLLOW)
    p = scale((bound / norm(p)).clamp(max=1), p)
    return State(z + div_inline(p, grid), p, bound)


@public()
class ElasticaLogits(Solver[State]):
    """The last layer of a segmentation network: logits in, regularised logits out.

    For logits z of K classes, the probabilities u of its result lower
    ``Σ (a + b κ²)|∇u| − u·z + u·log u``. That makes ``u = softmax(z + div p)`` for a field with
    ``|p| ≤ a + b κ²``, which projected ascent finds; one channel takes the sigmoid. The input
    passes straight through to the result, so the gradient never vanishes. It smooths outlines and
    removes specks, but does not bridge wide gaps.

    Args:
        a: weight of the outlines' length, in units of a logit; may be a map.
        b: weight of their squared curvature; may be a map.
        tau: step of the ascent; stable up to 0.5 for images and 0.33 for volumes, and to twice
            that for one channel.
        num_iters, **options: see :class:`Solver`.

    >>> head, labels = tc.ElasticaLogits(learnable=True), torch.randint(3, (2, 16, 16))
    >>> torch.nn.functional.cross_entropy(head(torch.randn(2, 3, 16, 16)), labels).backward()
    """

    ranges = {"a": WEIGHT, "b": WEIGHT, "tau": SCALAR}
    segments = True
    uses_spectrum = False

    if TYPE_CHECKING:

        def __call__(self, f: Tensor, *, tau: Given = ..., **rest: Unpack[Elastica]) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.3,
        b: Value = 0.2,
        tau: Value = 0.33,
        *,
        num_iters: int = 10,
        **options: Unpack[Options],
    ) -> None:
        super().__init__({"a": a, "b": b, "tau": tau}, num_iters, **options)

    def init(self, problem: Problem) -> State:
        z, grid = problem.f, problem.grid
        bound = _length_weight(grad(_probabilities(z), grid), problem["a"], problem["b"], grid)
        return State(z.clone(), zero_field(z), bound)

    def constants(self, problem: Problem) -> dict[str, float]:
        return {"reach": min(1.0, *problem.grid.steps()) ** 2}

    def step(self, state: State, problem: Problem) -> State:
        tau = problem["tau"] * problem["reach"]
        return _ascend(state, problem.f, problem["a"], problem["b"], tau, problem.grid)

    def energy(self, state: State, problem: Problem) -> Tensor:
        x, u = state.logits, _probabilities(state.logits)
        slope = grad(u, problem.grid)
        weight = _length_weight(slope, problem["a"], problem["b"], problem.grid)
        partition = F.softplus(x) if x.shape[1] == 1 else x.logsumexp(1, keepdim=True)
        return total(weight * dot(slope, slope).sqrt() + u * (x - problem.f)) - total(partition)
