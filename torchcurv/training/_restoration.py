"""What ``torchcurv train`` runs: a solver or a network that learns to restore images."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

from .. import metrics, noise
from .._utils.ranks import ranks
from .._weights import build
from ..data._operators import as_channels
from ..data._stated import stated_noise
from ..data._term import DataTerm
from ..models._curvnet import CurvNet
from ..models._reconstructor import Reconstructor
from ..priors._curvature import CurvaturePrior
from ..solvers import Solver
from ..solvers._core.gradients import with_zero_gradients
from ..tasks._deblur.unknown_rim import network_deblurred
from ..tasks._denoise import denoise
from ._checkpoint import CHECKPOINT, Record, RunFolder
from ._config import Config, Train
from ._data import Batch, Dataset, seeded
from ._energy import descended, rate_factor
from ._feed import moved
from ._logs import Logs
from ._loop import Objective, Progress, Schedule, fit
from ._optimiser import Optimiser
from ._start import start_from, with_inherited_settings

_WARM_UP = 0.02
_HOLD = 0.3
_CONTROLLER_RATE = 10  # Its few weights must travel much further than those of a convolution.


class _Restorer(nn.Module):
    """Calls a model with what it needs of a batch."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Tensor:
        if isinstance(self.model, CurvaturePrior):
            data = DataTerm.build(batch.noisy, **batch.keywords())
            sigma = stated_noise(data, None, batch.sigma).sigma
            return data.layout.restore(descended(self.model, data, sigma))
        if batch.measured is not None and isinstance(self.model, Reconstructor):
            keywords = batch.measured.keywords()
            if "psf" in keywords:
                u = network_deblurred(self.model, batch.noisy, keywords["psf"], batch.sigma)
                return with_zero_gradients(u, self.model)
            keywords |= {"sigma": batch.sigma, "inner_iters": batch.measured.steps}
            keywords |= {"boundary": "periodic"} if "kernel" in keywords else {}
            result = self.model(batch.noisy, **keywords)
        elif isinstance(self.model, CurvNet):
            told = batch.profile if batch.sigma is None else batch.sigma
            result = self.model(
                batch.noisy, noise.estimate_sigma(batch.noisy) if told is None else told
            )
        else:
            result = self.model(batch.noisy, **batch.keywords())
        if result.shape != batch.clean.shape:
            raise ValueError(
                f"the model gives {result.shape[1]} channel(s), and the clean images have "
                f"{batch.clean.shape[1]}; convert the images so that they agree"
            )
        return result


def _loss(kind: str, result: Tensor, batch: Batch) -> Tensor:
    error = as_channels(result - batch.clean)
    if kind == "l1":
        return error.abs().mean()
    squares = error.square().flatten(1).mean(1)
    if kind == "gain":  # A floor that follows the noise lets the faintest count too.
        before = (batch.noisy - batch.clean).square().flatten(1).mean(1)
        return (squares / (before + 1e-12) + 0.03).log().mean()
    # The logarithm weighs all noise levels alike; its floor keeps blank patches from ruling.
    return squares.mean() if kind == "mse" else (squares + 2e-5).log().mean()


def _new_model(config: Config) -> nn.Module:
    arguments = dict(config.model)
    name = arguments.pop("name")
    try:
        with seeded(config.train.seed, 0):
            model = build(name, arguments)
    except TypeError as error:
        raise ValueError(f"[model] does not fit {name}: {error}") from error
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("model.learnable names nothing to learn; list parameters, or write true")
    restores = isinstance(model, Reconstructor | CurvaturePrior) or "missing" in getattr(
        model, "extras", ()
    )
    if not restores and (config.noise.kind == "mask" or config.operator.kind):
        raise ValueError(
            f"a mask or an [operator] needs a model that takes missing= and operator=, which "
            f"{name} does not; use a solver that restores images, or Reconstructor"
        )
    return model


def _shown(batch: Batch, result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The input, or a blank if it is no image; the result; and the target. None is complex."""
    given = batch.noisy if batch.noisy.shape == result.shape else torch.zeros_like(result)
    given, result, clean = (x.abs() if x.is_complex() else x for x in (given, result, batch.clean))
    return given, result, clean


def _as_used(restorer: _Restorer, batch: Batch, is_real: bool) -> Tensor:
    """A denoiser is scored through ``tc.denoise``, which is told no more than a user could say."""
    model = restorer.model
    if batch.measured is not None or batch.missing is not None or getattr(model, "segments", False):
        return restorer(batch)
    if isinstance(model, CurvaturePrior):
        return denoise(batch.noisy, batch.sigma, prior=model)
    sigma = (
        batch.sigma if isinstance(model, CurvNet) or getattr(model, "trained_sigma", None) else None
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return denoise(batch.noisy, sigma, noise=batch.profile if is_real else None, method=model)


class _Restoration(Objective):
    def __init__(self, model: nn.Module, data: Dataset, device: torch.device) -> None:
        super().__init__(model)
        self.restorer, self.data, self.device = _Restorer(model), data, device

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        settings = self.data.config.train
        with torch.autocast(self.device.type, torch.bfloat16, enabled=settings.bfloat16):
            result = self.restorer(batch)
        psnr = metrics.psnr(*_shown(batch, result.detach())[1:]).mean()
        return {"loss": _loss(settings.loss, result, batch), "psnr": psnr}

    def validate(self, step: int, logs: Logs) -> tuple[float, str]:
        is_real = bool(self.data.config.data.noisy)
        batches = (moved(batch, self.device) for batch in self.data.validation())
        rows = [_shown(batch, _as_used(self.restorer, batch, is_real)) for batch in batches]
        psnr = float(torch.cat([metrics.psnr(*row[1:]).clamp(max=100) for row in rows]).mean())
        logs.validation(step, psnr=psnr)
        logs.examples(step, self.model, rows)
        return psnr, f"held-out PSNR {psnr:.2f} dB"


def _rate(settings: Train, step: int) -> float:
    """A short warm-up, a plateau, then a straight line down to zero."""
    rise = (step + 1) / min(200, max(1, _WARM_UP * settings.steps))
    return settings.lr * min(rise, 1, (1 - step / settings.steps) / (1 - _HOLD))


def _optimiser(model: nn.Module, settings: Train) -> Optimiser:
    """Adam, or Muon on the hidden convolutions with Adam on the rest."""
    hidden: list[Tensor] = []
    plain: list[tuple[list[Tensor], float]] = []
    controller: list[Tensor] = []
    priors = [m for m in model.modules() if isinstance(m, CurvaturePrior)]
    factors = {p: rate_factor(name) for m in priors for name, p in m.named_parameters()}
    for name, p in model.named_parameters():
        if settings.optimiser == "muon" and p.ndim == 4 and "head" not in name:
            hidden.append(p)
        elif name.startswith("controller."):
            controller.append(p)
        elif plain and plain[-1][1] == factors.get(p, 1.0):
            plain[-1][0].append(p)
        else:  # A checkpoint holds the optimiser's state in the order of the parameters.
            plain.append(([p], factors.get(p, 1.0)))
    groups = *plain, (controller, _CONTROLLER_RATE)
    return Optimiser(groups, functools.partial(_rate, settings), settings.clip, hidden=hidden)


def _trained_sigma(config: Config) -> float | None:
    is_white = config.noise.kind == "gaussian" and not (config.data.noisy or config.operator.kind)
    return sum(config.noise.sigma) / 2 if is_white else None


def _run_folder(path: Path, config: Config, fingerprint: str, world: int) -> RunFolder:
    settings = config.identity() | {"the set of images": fingerprint, "the number of ranks": world}
    arguments = {k: v for k, v in config.model.items() if k not in ("name", "fused")}
    name, sigma = config.model["name"], _trained_sigma(config)
    return RunFolder(path, settings, {"model": name, "arguments": arguments, "sigma": sigma})


def _verdict(record: Record) -> str:
    if record.step == 0:
        return (
            "warning: training did no better than its start on the held-out images, so the weights "
            "are those of the start; try more images or a lower train.lr"
        )
    gain, side = abs(record.best - record.start), "under" if record.best < record.start else "over"
    return f"kept the weights of step {record.step}, {gain:.2f} dB {side} the start"


def train(
    config: Config,
    output: Path,
    device: torch.device,
    *,
    resume: bool = False,
    overwrite: bool = False,
    report: Callable[[Progress], None] = lambda _: None,
) -> RunFolder:
    """Train into the folder ``output``. Only rank 0 reports."""
    settings, earlier = config.train, output / CHECKPOINT
    data = Dataset(config)
    config = with_inherited_settings(config, data, earlier if resume and earlier.exists() else None)
    model = _new_model(config).to(device)
    objective, optimiser = _Restoration(model, data, device), _optimiser(model, settings)
    if isinstance(model, Solver):
        model.trained_sigma = _trained_sigma(config)
    workers = None if settings.workers < 0 else settings.workers
    schedule = Schedule(settings.steps, settings.validate_every, settings.minutes, workers)
    with ranks(device) as (_, world):
        run = _run_folder(output, config, data.fingerprint, world)
        if not run.open(model, optimiser, resume, overwrite) and settings.start:
            start_from(settings.start, model)
        done, record = fit(objective, data.batch, optimiser, run, schedule, report)
        if record is not None and done == settings.steps:
            report(Progress(done, record.best, _verdict(record)))
    return run
