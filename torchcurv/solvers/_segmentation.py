"""Two-phase elastica segmentation: the denoisers' steps, driven by the Chan–Vese data term."""

from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor

from .._utils.pickles import public
from ..data._arguments import image_argument
from ..ops._pointwise import total
from . import _alm, _alpd, _splitting
from ._core import chan_vese
from ._core.energies import elastica_regulariser
from ._core.keywords import Elastica, Given, Options
from ._core.parameters import MOMENTUM, SCALAR, WEIGHT, Value
from ._core.problem import Problem
from ._core.solver import S, Solver

_MODEL = {"a": WEIGHT, "b": WEIGHT, "eta": SCALAR}


class _Model(Elastica, total=False):
    eta: Given
    init: Tensor | None
    logits: Tensor | None


class _Segmenter(Solver[S]):
    extras = ("init", "logits")
    segments = True

    def _domain(self, f: Tensor, extras: dict[str, Any]) -> Tensor:
        return f[:, :1]

    def _arguments(self, f: Tensor, extras: dict[str, Any]) -> dict[str, Any]:
        masks = {
            k: v.to(f.dtype) if getattr(v, "dtype", None) == torch.bool else v
            for k, v in extras.items()
        }
        return {name: image_argument(value, f, name) for name, value in masks.items()}

    def _first_mask(self, problem: Problem) -> Tensor:
        if problem["init"] is not None:
            return problem["init"].clamp(0, 1)
        if problem["logits"] is not None:
            return torch.sigmoid(problem["logits"])
        return chan_vese.first_guess(problem.f, problem.grid)

    def _data_force(self, u: Tensor, problem: Problem) -> Tensor:
        """Minus the data term's gradient."""
        logits = problem["logits"]
        return problem["eta"] * (
            chan_vese.own_preference(problem.f, u) if logits is None else logits
        )

    def _regulariser(self, u: Tensor, problem: Problem) -> Tensor:
        return elastica_regulariser(u, problem)

    def energy(self, state: S, problem: Problem) -> Tensor:
        u = state[0]
        energy = self._regulariser(u, problem) - u * self._data_force(u, problem)
        if problem["logits"] is None:
            outside = chan_vese.means(problem.f, u)[1]
            energy = energy + problem["eta"] * ((problem.f - outside) ** 2).mean(1, keepdim=True)
        return total(energy)


@public()
class SplittingSegmentation(_Segmenter[_splitting.State]):
    r"""Two-phase segmentation by the steps of :class:`ElasticaSplitting`.

    .. math:: \sum (a + b \kappa^2) |\nabla u|
        + \eta \sum \big(u (f - c_1)^2 + (1 - u)(f - c_2)^2\big)

    It lowers this energy over a soft mask u in [0, 1], where c₁ and c₂ are the mean colours of the
    phases. The result has one channel, and by default the brighter phase is one. Keep ``tau·b``
    under about one, or thin objects vanish.

    Args:
        a: weight of the outline's length; may be a map.
        b: weight of its squared curvature; may be a map.
        eta: weight of the data.
        tau: time step.
        momentum, symmetric, staggered: as in :class:`ElasticaSplitting`.
        num_iters, **options: see :class:`Solver`.

    A call also takes ``init``, a first mask, and ``logits``, a network's scores for phase one:
    the data term is then ``−eta·Σ u·logits``, and the input only gives the shape. The mask is
    clamped, so it saturates, and has no gradient, wherever ``num_iters·tau·eta·|logits|`` passes
    about a half. To train a network through a head, use :class:`ElasticaLogits`.

    >>> tc.SplittingSegmentation(num_iters=10)(torch.rand(2, 3, 16, 16)).shape
    torch.Size([2, 1, 16, 16])
    """

    ranges = {**_MODEL, "tau": SCALAR, "momentum": MOMENTUM}
    symmetric = staggered = False
    option_names = ("symmetric", "staggered")

    if TYPE_CHECKING:

        def __call__(
            self, f: Tensor, *, tau: Given = ..., momentum: Given = ..., **rest: Unpack[_Model]
        ) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.3,
        b: Value = 0.05,
        eta: Value = 1.0,
        tau: Value = 0.5,
        *,
        momentum: Value = 0.0,
        symmetric: bool = False,
        staggered: bool = False,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        values = {"a": a, "b": b, "eta": eta, "tau": tau, "momentum": momentum}
        super().__init__(values, num_iters, **options)
        self.symmetric, self.staggered = symmetric, staggered

    def _regulariser(self, u: Tensor, problem: Problem) -> Tensor:
        return _splitting.regulariser(u, problem, self.symmetric)

    def init(self, problem: Problem) -> _splitting.State:
        return _splitting.start(self._first_mask(problem), problem, self.symmetric)

    def step(self, state: _splitting.State, problem: Problem) -> _splitting.State:
        tau = problem["tau"]
        # Momentum can carry the mask out of [0, 1], where the phases have no means.
        mask = state.u if problem["momentum"] is None else state.u.clamp(0, 1)
        target = torch.addcmul(state.u, tau, self._data_force(mask, problem))  # (61)
        u, normal = _splitting.step(
            state, problem, target, torch.ones_like(tau), self.symmetric, self.staggered
        )
        return _splitting.State(u.clamp(0, 1), normal)


@public()
class ALPDSegmentation(_Segmenter[_alpd.State]):
    """The model of :class:`SplittingSegmentation` by the steps of :class:`ElasticaALPD`.

    It needs no FFT and is the quickest segmenter, for ``b`` up to about ``a``. Its mask saturates,
    and has no gradient, wherever ``num_iters·eta·|logits| / tau`` passes about a half; to train a
    network through a head, use :class:`ElasticaLogits`.

    Args:
        a, b, eta: as in :class:`SplittingSegmentation`, as are ``init`` and ``logits``.
        tau: proximal weight, an inverse step size.
        gamma: penalty on the misalignment of the normal.
        relaxation: as in :class:`ElasticaALPD`.
        num_iters, **options: see :class:`Solver`.

    >>> logits = torch.randn(2, 1, 16, 16)
    >>> tc.ALPDSegmentation(num_iters=10)(logits, logits=logits).shape
    torch.Size([2, 1, 16, 16])
    """

    ranges = {**_MODEL, "tau": SCALAR, "gamma": SCALAR}
    uses_spectrum = False
    option_names = ("relaxation",)
    __setstate__ = _alpd.restore

    if TYPE_CHECKING:

        def __call__(
            self, f: Tensor, *, tau: Given = ..., gamma: Given = ..., **rest: Unpack[_Model]
        ) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.4,
        b: Value = 0.05,
        eta: Value = 1.0,
        tau: Value = 3.0,
        gamma: Value = 0.01,
        *,
        relaxation: float = 0.02,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        values = {"a": a, "b": b, "eta": eta, "tau": tau, "gamma": gamma}
        super().__init__(values, num_iters, **options)
        self.relaxation = _alpd.check_relaxation(relaxation)

    def init(self, problem: Problem) -> _alpd.State:
        return _alpd.start(self._first_mask(problem))

    def step(self, state: _alpd.State, problem: Problem) -> _alpd.State:
        def move(drift: Tensor) -> Tensor:
            return (state.u + (drift + self._data_force(state.u, problem)) / problem["tau"]).clamp(
                0, 1
            )

        return _alpd.step(state, problem, self.relaxation, move)


@public()
class ALMSegmentation(_Segmenter[_alm.State]):
    """The model of :class:`SplittingSegmentation` by the steps of :class:`ElasticaALM`.

    W. Zhu, X.-C. Tai and T. Chan, *Image segmentation using Euler's elastica as the
    regularization*, J. Sci. Comput. 57(2), 2013.

    Its mask saturates, and has no gradient, wherever ``num_iters·eta·|logits| / r3`` passes about
    a half; to train a network through a head, use :class:`ElasticaLogits`.

    Args:
        a, b, eta: as in :class:`SplittingSegmentation`, as are ``init`` and ``logits``.
        r1, r2, r3, r4: the penalties of :class:`ElasticaALM`.
        num_iters, **options: see :class:`Solver`.

    >>> tc.ALMSegmentation(num_iters=10)(torch.rand(16, 16)).shape
    torch.Size([16, 16])
    """

    ranges = {**_MODEL, **_alm.PENALTIES}

    if TYPE_CHECKING:

        class _Call(_Model, total=False):
            r1: Given
            r2: Given
            r3: Given
            r4: Given

        def __call__(self, f: Tensor, **arguments: Unpack[_Call]) -> Tensor: ...

    def __init__(
        self,
        a: Value = 0.4,
        b: Value = 0.05,
        eta: Value = 1.0,
        r1: Value = 0.05,
        r2: Value = 2.0,
        r3: Value = 2.0,
        r4: Value = 0.5,
        *,
        num_iters: int = 50,
        **options: Unpack[Options],
    ) -> None:
        values = {"a": a, "b": b, "eta": eta, "r1": r1, "r2": r2, "r3": r3, "r4": r4}
        super().__init__(values, num_iters, **options)

    def init(self, problem: Problem) -> _alm.State:
        return _alm.start(self._first_mask(problem), problem)

    def step(self, state: _alm.State, problem: Problem) -> _alm.State:
        force = self._data_force(state.v, problem) / problem["r3"]
        return _alm.step(state, problem, lambda x: (x + force).clamp(0, 1))
