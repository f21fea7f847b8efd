"""The training loop, for one process or for each rank under ``torchrun``."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .. import metrics, noise
from .._utils.ranks import ranks
from ..data._operators import as_channels
from ..models._curvnet import CurvNet
from ..models._reconstructor import Reconstructor
from ..models._weights import build
from ..solvers import Solver
from ..solvers._core.gradients import with_zero_gradients
from ..tasks._deblur.unknown_rim import deblurred
from ..tasks._denoise import denoise
from ._checkpoint import CHECKPOINT, Record, RunFolder, start_from, with_inherited_settings
from ._config import Config
from ._data import Batch, Dataset, seeded
from ._logs import Logs
from ._operators import as_pair
from ._optimiser import Optimiser

_MAX_SKIPS = 10
_LOG_EVERY = 10


@dataclass(frozen=True)
class Progress:
    step: int
    validation_psnr: float
    message: str = ""


class _Restorer(nn.Module):
    """Calls a model with what it needs of a batch."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, batch: Batch) -> Tensor:
        if batch.measured is not None:
            keywords = batch.measured.keywords(batch.noisy.device)
            if "psf" in keywords:
                known = batch.noisy.new_zeros((), dtype=torch.bool)
                u = deblurred(self.model, batch.noisy, keywords["psf"], known, batch.sigma)[0]
                return with_zero_gradients(u, self.model)
            if isinstance(self.model, Reconstructor):
                keywords |= {"sigma": batch.sigma, "inner_iters": batch.measured.steps}
                keywords |= {"boundary": "periodic"} if "kernel" in keywords else {}
            elif "kernel" in keywords:
                keywords = {"operator": as_pair(keywords, batch.clean)}
            result = self.model(batch.noisy, **keywords)
        elif isinstance(self.model, CurvNet):
            told = batch.profile if batch.sigma is None else batch.sigma
            result = self.model(
                batch.noisy, noise.estimate_sigma(batch.noisy) if told is None else told
            )
        elif batch.missing is None:
            result = self.model(batch.noisy)
        else:
            result = self.model(batch.noisy, missing=batch.missing)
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
    restores = isinstance(model, Reconstructor) or "missing" in getattr(model, "extras", ())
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
    sigma = (
        batch.sigma if isinstance(model, CurvNet) or getattr(model, "trained_sigma", None) else None
    )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return denoise(batch.noisy, sigma, noise=batch.profile if is_real else None, method=model)


@torch.no_grad()
def _validate(
    restorer: _Restorer, data: Dataset, device: torch.device, logs: Logs, step: int
) -> float:
    batches = (batch.to(device) for batch in data.validation())
    rows = [
        _shown(batch, _as_used(restorer, batch, bool(data.config.data.noisy))) for batch in batches
    ]
    psnr = float(torch.cat([metrics.psnr(row[1], row[2]).clamp(max=100) for row in rows]).mean())
    logs.validation(step, psnr, restorer, rows)
    return psnr


def _verdict(record: Record) -> str:
    if record.best <= record.start:
        return (
            "warning: training did no better than its start on the held-out images, so the weights "
            "are those of the start; try more images or a lower train.lr"
        )
    gain = record.best - record.start
    return f"kept the weights of step {record.step}, {gain:.2f} dB over the start"


def train(
    config: Config,
    output: Path,
    device: torch.device,
    *,
    resume: bool = False,
    overwrite: bool = False,
    report: Callable[[Progress], None] = lambda _: None,
) -> Path:
    """Train into the folder ``output`` and return the weights' path. Only rank 0 reports."""
    settings, earlier = config.train, output / CHECKPOINT
    config = with_inherited_settings(config, earlier if resume and earlier.exists() else None)
    model, data = _new_model(config).to(device), Dataset(config)
    restorer, optimiser = _Restorer(model), Optimiser(model, settings)
    with ranks(device) as (rank, world), contextlib.ExitStack() as cleanup:
        run, first = RunFolder(output, config, data.fingerprint, world), 0
        record = None
        if isinstance(model, Solver):
            model.trained_sigma = run.sigma
        if resume and run.checkpoint.exists():
            first, record = run.restore(model, optimiser)
        elif not (overwrite or resume) and (run.checkpoint.exists() or run.weights.exists()):
            raise FileExistsError(f"{output} holds a run already; pass --resume or --overwrite")
        elif settings.start:
            start_from(settings.start, model)
        network: nn.Module = restorer
        if world > 1:
            network = DistributedDataParallel(restorer)
        logs, psnr, skips = None, float("nan"), 0
        if rank == 0:
            logs = cleanup.enter_context(contextlib.closing(Logs(run.logs, first)))
            psnr = _validate(restorer, data, device, logs, first)
            report(Progress(first, psnr, f"step {first}: held-out PSNR {psnr:.2f} dB"))
            if record is None:
                run.save(model, optimiser, first, record := Record(psnr, psnr, first))
        for done in range(first + 1, settings.steps + 1):
            batch = data.batch(done, rank).to(device)
            with torch.autocast(device.type, torch.bfloat16, enabled=settings.bfloat16):
                result = network(batch)
            loss = _loss(settings.loss, result, batch)
            model.zero_grad()
            loss.backward()
            # Gradients are already averaged over the ranks, so all of them decide alike.
            sound = bool(nn.utils.clip_grad_norm_(model.parameters(), settings.clip).isfinite())
            skips = 0 if sound else skips + 1
            if sound:
                optimiser.step(done - 1)
            elif skips >= min(_MAX_SKIPS, settings.steps):
                raise FloatingPointError(
                    f"the loss or its gradient was not finite for {skips} steps in a row, up to "
                    f"step {done}; the last checkpoint is untouched. Lower train.lr"
                )
            if logs is None or record is None:
                continue
            message = "" if sound else f"step {done}: skipped, as the loss is not finite"
            if sound and (done % _LOG_EVERY == 0 or done == first + 1):
                quality = float(metrics.psnr(*_shown(batch, result.detach())[1:]).mean())
                logs.training(done, loss.item(), quality, optimiser.rate(done - 1))
            if done == settings.steps or (sound and done % settings.validate_every == 0):
                psnr = _validate(restorer, data, device, logs, done)
                if psnr != psnr or psnr == float("-inf"):
                    raise FloatingPointError(
                        f"the held-out result is not finite at step {done}; the last checkpoint "
                        "is untouched. Lower train.lr"
                    )
                record = record if psnr <= record.best else Record(record.start, psnr, done)
                run.save(model, optimiser, done, record)
                message = f"step {done}: held-out PSNR {psnr:.2f} dB"
            report(Progress(done, psnr, message))
        if logs is not None and record is not None:
            report(Progress(settings.steps, record.best, _verdict(record)))
    return run.weights
