"""The TOML configuration of a training run."""

import difflib
import math
import tomllib
from dataclasses import MISSING, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from .._utils.checks import check_choice, check_count, check_level
from .._utils.files import decode
from ..noise._simulate import INSTRUMENTS

Span = tuple[float, float]

SHIPPED = {"shipped": "", "shipped-plain": "curvnet", "shipped-profiled": "curvnet-profiled"}
"""The values of ``train.start`` that are not paths, and their files; "" is the model's own."""

_PLAIN_KINDS = ("gaussian", "poisson-gaussian", "speckle", "mask")
_OPERATORS = ("mri", "ct", "reduction", "blur", "deblur", "mask")

_LARGEST = 2**63  # TOML's own limit for an integer.
# Past these, a run would fill the memory or never take its first step.
_LIMITS = {
    **dict.fromkeys(("data.crops", "data.zoom", "model.width", "train.workers"), 1024),
    **dict.fromkeys(("data.patch", "operator.kernel", "operator.factor"), 4096),
    **dict.fromkeys(("model.num_iters", "model.stages", "train.batch"), 2**16),
    "operator.views": 16,
    "train.steps": 10**12,
}
_LEAST_ZOOM = 1 / 64


def _check_share(value: float | Span, name: str) -> None:
    if not all(0 <= end <= 1 for end in (value if isinstance(value, tuple) else (value,))):
        raise ValueError(f"{name}={value} is a share, and must lie between 0 and 1")


@dataclass(frozen=True)
class Data:
    clean: str = ""
    noisy: str = ""
    validation: float = 0.05
    patch: int = 64
    flips: bool = True
    zoom: Span = (1.0, 1.0)
    drawn: float = 0.0
    textured: float = 0.0
    cells: float = 0.0
    crops: int = 1
    grey: bool = False

    def __post_init__(self) -> None:
        if not self.clean and not self.noisy:
            raise ValueError(
                "data.clean is not set; name a folder of clean images, or pass --data, or name "
                "repeated exposures as data.noisy"
            )
        check_count(self.patch, "data.patch")
        check_count(self.crops, "data.crops")
        if self.zoom[0] < _LEAST_ZOOM:
            raise ValueError(f"data.zoom={self.zoom[0]} is too small; use at least {_LEAST_ZOOM}")
        for name in ("drawn", "textured", "cells"):
            _check_share(getattr(self, name), f"data.{name}")
        if not 0 < self.validation < 1:
            raise ValueError(f"data.validation={self.validation} must lie between 0 and 1")


@dataclass(frozen=True)
class Noise:
    kind: str = "gaussian"
    sigma: Span = (0.1, 0.1)
    peak: Span = (16.0, 16.0)
    variance: Span = (0.02, 0.02)
    fraction: Span = (0.5, 0.5)

    def __post_init__(self) -> None:
        check_choice(self.kind, "noise.kind", (*_PLAIN_KINDS, *INSTRUMENTS, "mixed"))
        check_level(self.sigma[0], "noise.sigma", zero=self.kind not in INSTRUMENTS)
        for name in ("peak", "variance", "fraction"):
            check_level(getattr(self, name)[0], f"noise.{name}", zero=False)
        if self.fraction[1] >= 1:
            raise ValueError(f"noise.fraction={self.fraction[1]} leaves no pixel; use less than 1")


@dataclass(frozen=True)
class Operator:
    kind: list[str] = field(default_factory=list)
    fraction: Span = (0.15, 0.5)
    complex: float = 0.0
    views: Span = (0.1, 0.5)
    factor: Span = (2.0, 4.0)
    kernel: Span = (7.0, 19.0)
    error: float = 0.0

    def __post_init__(self) -> None:
        for kind in self.kind:
            check_choice(kind, "operator.kind", _OPERATORS)
        for name in ("fraction", "views"):
            check_level(getattr(self, name)[0], f"operator.{name}", zero=False)
        for name, least in (("factor", 1), ("kernel", 3)):
            check_count(math.floor(getattr(self, name)[0]), f"operator.{name}", least)
        for name in ("fraction", "complex", "error"):
            _check_share(getattr(self, name), f"operator.{name}")


@dataclass(frozen=True)
class Train:
    steps: int = 1000
    batch: int = 16
    lr: float = 0.02
    optimiser: str = "adam"
    loss: str = "psnr"
    clip: float = 1.0
    bfloat16: bool = False
    seed: int = 0
    validate_every: int = 100
    start: str = ""
    minutes: float = 0.0
    workers: int = -1

    def __post_init__(self) -> None:
        for name in ("steps", "batch", "validate_every"):
            check_count(getattr(self, name), f"train.{name}")
        check_count(self.seed, "train.seed", 0)
        check_count(self.workers, "train.workers", -1)
        check_level(self.minutes, "train.minutes")
        check_level(self.lr, "train.lr", zero=False)
        check_level(self.clip, "train.clip", zero=False)
        check_choice(self.optimiser, "train.optimiser", ("adam", "muon"))
        check_choice(self.loss, "train.loss", ("psnr", "gain", "mse", "l1"))


@dataclass(frozen=True)
class Config:
    model: dict[str, Any]
    """``name``, and the keywords of that class's constructor."""
    data: Data
    noise: Noise
    train: Train
    operator: Operator = field(default_factory=Operator)

    def __post_init__(self) -> None:
        name, is_inverse = self.model["name"], bool(self.operator.kind)
        is_mixed = self.noise.kind == "mixed" and not self.data.noisy
        for is_wrong, mend in (
            (
                is_mixed and self.data.zoom != Data.zoom,
                "noise.kind='mixed' chooses its own zoom; remove data.zoom",
            ),
            (
                self.data.crops > 1 and (is_mixed or self.data.noisy),
                "data.crops is for clean images under one kind of noise; remove it",
            ),
            (self.data.cells and not is_mixed, "data.cells is for noise.kind='mixed'; remove it"),
            (is_mixed and self.volume, "noise.kind='mixed' is for images; name another kind"),
            *(
                (
                    getattr(self.data, share) and (is_mixed or self.volume or self.data.noisy),
                    f"data.{share} is for clean images under one kind of noise; remove it",
                )
                for share in ("drawn", "textured")
            ),
            (
                name == "CurvaturePrior" and (self.data.noisy or self.noise.kind != "gaussian"),
                "a CurvaturePrior is trained on noise.kind='gaussian'; name LearnedCurvature",
            ),
            (is_inverse and self.data.noisy, "[operator] simulates the data; remove data.noisy"),
            (
                is_inverse and self.noise.kind != "gaussian",
                "[operator] takes noise.kind='gaussian'",
            ),
            (is_inverse and self.train.loss == "gain", "train.loss='gain' is for denoising"),
            (not is_inverse and self.operator != Operator(), "operator.kind is not set; name one"),
            (not is_inverse and name == "Reconstructor", "Reconstructor needs an operator.kind"),
            (
                "deblur" in self.operator.kind and name != "Reconstructor",
                "operator.kind='deblur' is for a Reconstructor; a solver takes 'blur'",
            ),
        ):
            if is_wrong:
                raise ValueError(mend)

    @property
    def volume(self) -> bool:
        """Whether the model is a solver for volumes."""
        spacing = self.model.get("spacing")
        return self.model.get("spatial_dims", len(spacing) if isinstance(spacing, list) else 2) == 3

    def identity(self) -> dict[str, Any]:
        """The settings that decide the result, and so must not change when a run resumes."""
        flat = {f"{s}.{k}": v for s, table in asdict(self).items() for k, v in table.items()}
        free = ["data.clean", "data.noisy", "model.fused"]
        free += [f"train.{name}" for name in ("validate_every", "start", "minutes", "workers")]
        return {k: list(v) if isinstance(v, tuple) else v for k, v in flat.items() if k not in free}


def _refuse_unknown(table: dict[str, Any], known: list[str], prefix: str) -> None:
    for key in table.keys() - set(known):
        close = difflib.get_close_matches(key, known, 1)
        mend = f"did you mean {prefix}{close[0]}?" if close else f"use {', '.join(known)}"
        raise ValueError(f"{prefix}{key} is not a setting; {mend}")


def _check_plain(name: str, value: Any) -> None:
    """Refuse all but text, truth values and numbers of a sane size, alone or in one list."""
    if name == "model.prior" and isinstance(value, dict):  # The keywords of a CurvaturePrior.
        for key, setting in value.items():
            _check_plain(f"{name}.{key}", setting)
        return
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, dict):
            raise ValueError(
                f"{name} is a table inside a table; write a value, or a header of one word "
                "such as [train]"
            )
        if not isinstance(item, (str, int, float)):
            what = "a list of lists" if isinstance(item, list) else "a date or a time"
            raise ValueError(f"{name} is {what}; write a number, text in quotes, or one list")
        if not isinstance(item, str) and abs(item) > (most := _LIMITS.get(name, _LARGEST)):
            raise ValueError(f"{name} is too large; use at most {most:,}")


def _typed(name: str, value: Any, default: Any) -> Any:
    """``value`` as the type of ``default``; a span is a number or ``[low, high]``."""
    if isinstance(default, list):  # One name, or several.
        return [_typed(name, item, "") for item in (value if isinstance(value, list) else [value])]
    if isinstance(default, tuple):
        ends = value if isinstance(value, list) and len(value) == 2 else [value, value]
        low, high = (_typed(name, end, 0.0) for end in ends)
        if not low <= high < math.inf:
            raise ValueError(f"{name}={value!r} must be a finite number or [low, high]")
        return low, high
    if type(value) is type(default) or (type(value) is int and type(default) is float):
        return type(default)(value)
    wanted = {bool: "true or false", int: "an integer", float: "a number", str: "text in quotes"}
    raise ValueError(f"{name}={value!r} must be {wanted[type(default)]}")


def _section(kind: Any, name: str, table: dict[str, Any]) -> Any:
    defaults: Any = {f.name: [] if f.default is MISSING else f.default for f in fields(kind)}
    _refuse_unknown(table, list(defaults), f"{name}.")
    return kind(**{k: _typed(f"{name}.{k}", v, defaults[k]) for k, v in table.items()})


def read_config(path: Path, data: Path | None = None) -> Config:
    """Read and check a configuration. Its folders are relative to it; ``data`` replaces one."""
    try:
        tables = tomllib.loads(decode(path.read_bytes()))
        sections = [f.name for f in fields(Config)]
        _refuse_unknown(tables, sections, "")
        for name in sections:
            if not isinstance(tables.setdefault(name, {}), dict):
                raise ValueError(f"{name} must be a table, written [{name}]")
            for key, value in tables[name].items():
                _check_plain(f"{name}.{key}", value)
        if not isinstance(tables["model"].get("name"), str):
            raise ValueError('model.name is not set; write for instance name = "CurvNet"')
        for key in ("clean", "noisy"):
            if (folder := tables["data"].get(key)) and isinstance(folder, str):
                tables["data"][key] = str(path.parent / Path(folder).expanduser())
        if isinstance(start := tables["train"].get("start"), str) and start not in ("", *SHIPPED):
            tables["train"]["start"] = str(path.parent / Path(start).expanduser())
        if data is not None:
            tables["data"]["clean"] = str(data)
        if tables["model"]["name"] in ("CurvNet", "Reconstructor"):
            tables["train"].setdefault("lr", 0.002)
        elif tables["model"]["name"] != "CurvaturePrior":
            tables["model"].setdefault("learnable", True)
        if tables["noise"].get("kind") == "mask":
            tables["noise"].setdefault("sigma", 0.0)
        if isinstance(kind := tables["noise"].get("kind"), str) and kind in INSTRUMENTS:
            tables["noise"].setdefault("sigma", list(INSTRUMENTS[kind][1]))
        return Config(
            tables["model"],
            _section(Data, "data", tables["data"]),
            _section(Noise, "noise", tables["noise"]),
            _section(Train, "train", tables["train"]),
            _section(Operator, "operator", tables["operator"]),
        )
    except RecursionError:
        raise ValueError(f"{path}: its lists or tables are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
