"""The shipped energy, tuned to a user's own pictures and instrument."""

import math
import tempfile
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.arrays import as_tensor, float_batch
from .._utils.checks import check_count, check_finite, check_level
from .._utils.modes import full_precision
from .._utils.progress import progress_bar
from ..data._matrices import is_matrix
from ..data._operators import as_channels, maps_of
from ..data._probing import probe, quotient, rms
from ..data._stacks import operators_in
from ..data._stated import stated_noise
from ..data._term import DataTerm
from ..ops._linear import with_adjoint
from ..priors._curvature import CurvaturePrior
from ..tasks._denoise import denoise
from ..tasks._reconstruct import reconstruct
from ..tasks._shared.learned import ENERGY, Choice, Guess, by_network, refined
from ._checkpoint import RunFolder
from ._data import seeded
from ._energy import continued, descended, rate_factor, unguarded
from ._logs import Logs
from ._loop import Objective, Schedule, fit
from ._optimiser import Optimiser

_RATE, _WARM_UP, _CLIP = 0.06, 4, 0.1
_STEPS, _PASSES = 300, 24  # With an operator, more passes over a few pictures overfit them.
_REUSES = 6  # The passes that share one draw of the noise, and so one run of the network.
_RULE = 0.06  # The factor on that rate for the rule, which a few pictures lead astray.
_DECAY = 2 / 3  # The last part of the run, in which the rate falls.
_HELD_OUT, _MOST_HELD_OUT = 0.2, 4  # A share of the pictures, and a number.
_PATCH, _PATCHES = {2: 64, 3: 24}, 4  # For denoising, by the number of axes.
_LEAST_GAIN = 0.02  # In dB.
_FLOOR = 1e-6  # Of a picture's variance, under the logarithm of the error.


class _Problem(NamedTuple):
    """One picture as a batch, and its noisy data as the user's instrument would give it."""

    truth: Tensor
    y: Any


def _pictures(images: Any, dims: int) -> list[Tensor]:
    """Each as a batch of one."""
    if not isinstance(images, Iterable) or isinstance(images, (str, bytes)):
        raise TypeError(f"images is a {type(images).__name__}; give a batch or a list of pictures")
    if getattr(images, "ndim", dims + 1) <= dims:
        raise ValueError("images is one picture; give two or more, so that one can be held out")
    found: list[Tensor] = []
    for x in images:
        if isinstance(x, Tensor) and x.is_complex():
            batch = x[(None,) * (dims + 2 - x.ndim)]
        else:
            batch = float_batch(as_tensor(x, "each of the images", dims), dims)
        check_finite(as_channels(batch), "images")
        found += batch.detach().clone().split(1)
    if len(found) < 2:
        raise ValueError(f"images has {len(found)}; give two or more, so that one can be held out")
    return found


def _noise_like(y: Tensor) -> Tensor:
    return torch.randn(y.shape, dtype=y.dtype).to(y.device) * (
        math.sqrt(2) if y.is_complex() else 1
    )


def _measured(x: Tensor, operator: Any, sigma: Any) -> Any:
    """What the operator measures of x, with noise wherever it measures anything."""
    if operator is None:
        return x + sigma * _noise_like(x)
    if sigma is None:  # A deepinv physics adds its own noise.
        return operator(x)
    if (operators := operators_in(operator, [None])) is not None:
        return [_measured(x, each, sigma) for each in operators]
    if is_matrix(operator):
        blank = x.new_zeros(1, operator.shape[0])
        data = DataTerm.build(blank, operator, shape=x.shape[1:], volume=x.ndim == 5)
        seen, reached = (
            data.layout.unpack(data.forward(u)) for u in (as_channels(x), probe(data.start))
        )
    else:
        seen, reached = map(maps_of(operator)[0], (x, probe(x.real).to(x.dtype)))
    return seen + sigma * (reached != 0) * _noise_like(seen)


def _log_error(u: Tensor, truth: Tensor) -> Tensor:
    """Relative to the picture's spread, so that it has no unit."""
    u, truth = as_channels(u.reshape(truth.shape) - truth), as_channels(truth)
    return (quotient(rms(u), rms(truth - truth.mean())).square().mean() + _FLOOR).log()


class _Adaptation(Objective):
    """A batch is the number of a step. The problems stay on their device, with their operator."""

    def __init__(self, pictures: list[Tensor], operator: Any, sigma: float | None) -> None:
        super().__init__(CurvaturePrior.pretrained().to(pictures[0].device).train())
        self.operator, self.sigma = (operator,), sigma  # In a tuple, a module is not trained too.
        count = min(max(1, round(_HELD_OUT * len(pictures))), _MOST_HELD_OUT)
        places = {(2 * k + 1) * len(pictures) // (2 * count) for k in range(count)}
        self.held_out = [self._problem(pictures[k], k) for k in sorted(places)]
        self.pictures = [x for k, x in enumerate(pictures) if k not in places]
        self.posed: dict[int, tuple[DataTerm, Guess]] = {}
        self.reached: dict[int, Tensor] = {}

    @torch.no_grad()
    def _problem(self, x: Tensor, *key: int) -> _Problem:
        with seeded(*key):
            return _Problem(x, _measured(x, self.operator[0], self.sigma))

    @staticmethod
    def _keywords(x: Tensor) -> dict[str, Any]:
        return {"volume": x.ndim == 5} | (
            {"init": 0 * x} if x.is_complex() else {"shape": x.shape[1:]}
        )

    @torch.no_grad()
    def _from_network(self, k: int, passes: int) -> tuple[DataTerm, Guess]:
        """The data term of picture k, and the first guess that ``reconstruct`` makes."""
        if passes % _REUSES == 0:
            self.reached.pop(k, None)
            (x, y), operator = self._problem(self.pictures[k], k, 1, passes), self.operator[0]
            data = DataTerm.build(y, operator, **self._keywords(x))
            if data.operator is None or not data.is_linear:
                raise ValueError("the operator is not linear; adapt with a linear one like it")
            # So the operator need not be differentiable, and its own tensors get no gradient.
            data = data.replace(operator=with_adjoint(*data.operator), init=None)
            data, sigma, _ = stated_noise(data, operator, self.sigma)
            self.posed[k] = data, by_network(data, Choice("auto"), sigma)
        return self.posed[k]

    def _patches(self, x: Tensor, step: int) -> _Problem:
        side = _PATCH[x.ndim - 2]
        with seeded(step, 2):
            corners = [
                [int(torch.randint(max(1, n - side + 1), ())) for n in x.shape[2:]]
                for _ in range(_PATCHES if x.ndim == 4 else 1)
            ]
        crops = [x[:, :, *(slice(at, at + side) for at in corner)] for corner in corners]
        return self._problem(torch.cat(crops), step, 3)

    def forward(self, step: int) -> dict[str, Tensor]:
        passes, k = divmod(step - 1, len(self.pictures))
        truth = self.pictures[k]
        prior: Any = self.model
        with full_precision(truth):
            if self.operator[0] is None:
                truth, y = self._patches(truth, step)
                data = DataTerm.build(y, volume=y.ndim == 5)
                u = descended(prior, data, torch.full_like(rms(data.y), self.sigma or 0.0))
            else:
                data, guess = self._from_network(k, passes)
                batch = data.replace(layout=data.layout.as_batch(data.start))
                # Tuned to the short descent alone, the energy would do harm in a long one.
                if passes % 3 == 0:
                    u = refined(unguarded(prior, data.start), batch, guess, Choice("auto"))[0]
                else:
                    batch = batch.replace(init=self.reached.get(k, guess.image))
                    u = continued(prior, batch, guess.stages[-2].sigma)
                    self.reached[k] = u.detach()
        return {"loss": _log_error(data.layout.restore(u), truth)}

    def after_step(self, step: int) -> None:
        self.model.get_buffer("rule").grad = None

    def score(self) -> float:
        """The task's own on the held-out pictures, in dB: by default, and by the energy alone."""
        errors, operator = [], self.operator[0]
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=UserWarning):
            for x, y in self.held_out:
                if operator is None:
                    images = [denoise(y, self.sigma, prior=self.model)]
                else:
                    own: Any = {"prior": self.model, **self._keywords(x)}
                    images = [reconstruct(y, operator, self.sigma, method=m, **own) for m in ENERGY]
                errors += [_log_error(u, x) for u in images]
        return -10 / math.log(10) * float(torch.stack(errors).mean())

    def validate(self, step: int, logs: Logs) -> tuple[float, str]:
        return self.score(), ""


def _step_number(step: int, rank: int) -> int:
    return step


def adapt(
    images: Any,
    operator: Any = None,
    sigma: float | None = None,
    *,
    steps: int | None = None,
    minutes: float = 8.0,
    volume: bool | None = None,
    progress: bool = True,
) -> CurvaturePrior:
    """Tune the shipped energy to your own pictures and instrument, and return it for ``prior=``.

    The pictures are measured in simulation, and the energy learns to restore them as the task
    would. A fifth of them, and at most four, are held out. If those gain nothing, the result is the
    shipped energy, with a warning. It is frozen, and :func:`save` stores it.

    Args:
        images: two or more clean pictures, as a batch or a list, in the unit of ``sigma``. They may
            differ in size if the operator allows that. The work is done on their device.
        operator: a linear one, in any form that :func:`reconstruct` takes; None for
            :func:`denoise`.
        sigma: the level of white noise in the data. A deepinv physics may bring its own noise.
        steps, minutes: the tuning ends after whichever comes first, and its rate falls to zero by
            then. A run that needs under a third of the time gives the same result again. By default
            there are 300 steps, and with an operator at most 24 for each training picture.
        volume: the pictures are volumes, as they are by default in a batch with five axes.
        progress: show a progress bar.

    >>> stripes = [torch.linspace(0, 9 + k, 24).sin().expand(24, 24) for k in range(3)]
    >>> prior = tc.adapt(stripes, sigma=0.3, steps=4, progress=False)
    >>> tc.denoise(stripes[0], 0.3, prior=prior).shape
    torch.Size([24, 24])
    """
    check_count(1 if steps is None else steps, "steps")
    check_level(minutes, "minutes", zero=False)
    if sigma is None and not hasattr(operator, "noise_model"):
        raise TypeError("sigma is None; give the level of the noise that your data has")
    if sigma is not None:
        check_level(sigma := float(sigma), "sigma", zero=operator is not None)
    began, dims = (
        time.monotonic(),
        2 + (getattr(images, "ndim", 0) == 5 if volume is None else volume),
    )

    def rate(step: int) -> float:
        left = 1 - max(step / count, (time.monotonic() - began) / (60 * minutes))
        return _RATE * min((step + 1) / _WARM_UP, 1, max(0.0, left / _DECAY))

    with torch.inference_mode(False), torch.enable_grad():
        objective = _Adaptation(_pictures(images, dims), operator, sigma)
        most = _STEPS if operator is None else _PASSES * len(objective.pictures)
        count = steps or min(_STEPS, most)
        prior: Any = objective.model
        groups = [([p], rate_factor(name)) for name, p in prior.named_parameters()]
        groups.append(([prior.rule.requires_grad_()], _RULE))
        optimiser = Optimiser(groups, rate, _CLIP, betas=(0.8, 0.95))
        with tempfile.TemporaryDirectory() as folder, progress_bar("adapt", progress) as show:
            run, schedule = RunFolder(Path(folder), {}, {}), Schedule(count, count, minutes, 0)
            done, record = fit(
                objective, _step_number, optimiser, run, schedule, lambda now: show(now.step, count)
            )
            show(done, done)
    assert record is not None
    prior.rule.requires_grad_(False)
    gain = (record.best if done == count else objective.score()) - record.start
    if gain >= _LEAST_GAIN:
        return prior.eval().requires_grad_(False)
    warnings.warn(
        "the held-out pictures gained nothing, so this is the shipped prior; give more pictures, "
        "or more alike ones",
        stacklevel=2,
    )
    return CurvaturePrior.pretrained().to(prior.rule.device).requires_grad_(False)
