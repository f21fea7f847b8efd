"""How a solver's parameters are declared, stored, kept in range and read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..._utils.archive import Versioned
from ..._utils.checks import batch_parameter, check_level
from ..._utils.modes import has_values, traced
from ..._utils.pickles import public
from ...ops._fusion import stage

Value = Tensor | float

_MAX_LOG = 30.0
_MAX_LOGIT = 15.0


@stage
def _exp(raw: Tensor) -> Tensor:
    return raw.clamp(-_MAX_LOG, _MAX_LOG).exp()


@public()
@dataclass(frozen=True)
class Range:
    """The values that a solver's parameter may take: by default any positive float or map.

    >>> tc.Range(no_map="it enters a spectral solve").zero
    False
    """

    zero: bool = False
    """Whether zero is allowed."""
    below_one: bool = False
    no_map: str | None = None
    """Why the parameter cannot vary from pixel to pixel, if it cannot."""
    optional: bool = False
    """At zero it is off and not stored, and ``learnable=True`` passes it over."""

    def check(self, name: str, value: Value) -> None:
        check_level(value, name, zero=self.zero)
        if not self.below_one or (isinstance(value, Tensor) and not has_values(value)):
            return
        if (top := value.detach().max() if isinstance(value, Tensor) else value) >= 1:
            raise ValueError(f"{name}={float(top):g} is out of range; use a value below 1")

    def check_shape(self, name: str, value: Value, dims: int) -> None:
        if not isinstance(value, Tensor) or value.ndim < 2 or self.no_map is None:
            return
        if any(size != 1 for size in value.shape[-dims - 1 :]):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but cannot be a map: {self.no_map}. "
                "Give a float or a (B,) tensor"
            )

    def is_off(self, value: Value) -> bool:
        return self.optional and not isinstance(value, Tensor) and value == 0

    def encode(self, name: str, value: Tensor) -> Tensor:
        if has_values(value) and value.min() == 0:
            raise ValueError(
                f"{name}=0 cannot be learned, since its logarithm is what is stored; "
                "start from a small positive value"
            )
        return value.logit() if self.below_one else value.log()

    def decode(self, raw: Tensor) -> Tensor:
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        if self.below_one:
            return raw.clamp(-_MAX_LOGIT, _MAX_LOGIT).sigmoid()
        return _exp(raw)


WEIGHT = Range(zero=True)
SPECTRAL = Range(no_map="it enters a spectral solve, which needs a constant coefficient")
SCALAR = Range(no_map="the algorithm takes one value of it for each image")
FRACTION = Range(below_one=True, no_map=SCALAR.no_map)
MOMENTUM = Range(zero=True, below_one=True, no_map=SCALAR.no_map, optional=True)


class Parametrised(Versioned):
    """Holds named values: fixed ones as buffers, learnable ones as unconstrained ``raw_<name>``.

    A learnable value is the exponential (or sigmoid) of its raw parameter, so no optimiser step
    can take it out of range. Either kind reads as the attribute ``<name>``. A frozen module that
    has loaded a value for each iteration holds ``raw_<name>`` as a buffer.
    """

    ranges: ClassVar[Mapping[str, Range]] = {}
    """The parameters, by name."""
    num_iters: int
    per_iteration: bool
    spatial_dims: int
    coupled: bool

    def __init__(
        self,
        values: Mapping[str, Value],
        learnable: bool | Iterable[str],
        copies: int | None,
        dims: int,
    ) -> None:
        super().__init__()
        for name in values.keys() - self.ranges.keys():
            raise ValueError(f"{name!r} is not in {type(self).__name__}.ranges; declare it there")
        if isinstance(learnable, bool):
            learnable = [n for n in values if learnable and not self.ranges[n].optional]
        self.learnable = (learnable,) if isinstance(learnable, str) else tuple(learnable)
        for name in self.learnable:
            if name not in values:
                raise ValueError(f"learnable names {name!r}; choose from {', '.join(values)}")
        for name, value in values.items():
            allowed = self.ranges[name]
            allowed.check(name, value)
            allowed.check_shape(name, value, dims)
            if isinstance(value, Tensor):
                kind = value.dtype if value.is_floating_point() else torch.get_default_dtype()
                stored = value.detach().to(kind, copy=True)
            else:
                stored = torch.full((), float(value))
            if name in self.learnable:
                raw = allowed.encode(name, stored)
                raw = raw if copies is None else torch.stack([raw] * copies)
                self.register_parameter(f"raw_{name}", nn.Parameter(raw))
            elif not allowed.is_off(value):
                self._buffers[name] = stored

    def _parameter(self, name: str, value: Any, like: Tensor) -> Any:
        """A value for one call, checked and with the axes of the batch ``like``."""
        allowed = self.ranges[name]
        if not isinstance(value, Tensor):
            allowed.check(name, value)
        allowed.check_shape(name, value, self.spatial_dims)
        if allowed.is_off(value):
            return None
        batch = batch_parameter(value, like, name)
        if self.coupled and batch.shape[1] > 1:
            raise ValueError(
                f"{name} differs between channels that are coupled; give it one channel"
            )
        # A call reads no tensor, so it cannot refuse a negative weight.
        return batch.clamp(min=0) if allowed.zero and isinstance(value, Tensor) else batch

    def _raw(self, name: str) -> Tensor | None:
        held = self.__dict__
        raw = held.get("_parameters", {}).get(f"raw_{name}")
        return held.get("_buffers", {}).get(f"raw_{name}") if raw is None else raw

    def _is_scheduled(self, name: str) -> bool:
        """Whether each iteration has its own value of this parameter."""
        return self.per_iteration if name in self.learnable else self._raw(name) is not None

    def __getattr__(self, name: str) -> Any:
        allowed = self.ranges.get(name)
        if allowed is not None:
            if (raw := self._raw(name)) is not None:
                return allowed.decode(raw)
            if allowed.optional and name not in self._buffers:
                return 0.0
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("learnable", ()):
            raise AttributeError(
                f"{name} is learned and cannot be assigned; pass {name}= to the call instead"
            )
        if name not in self.ranges or isinstance(value, nn.Parameter):
            return super().__setattr__(name, value)
        if not isinstance(value, Tensor):
            self.ranges[name].check(name, value)
            value = self._like(name).new_tensor(value)
        if name in self._parameters:
            return super().__setattr__(name, value)
        self._buffers.pop(f"raw_{name}", None)
        self._buffers[name] = value

    def _like(self, name: str) -> Tensor:
        """A tensor of the device and dtype in which this parameter is, or would be, held."""
        held = (getattr(self, other) for other in (name, *self.ranges))
        return next(value for value in held if isinstance(value, Tensor)).detach()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        for name in self.ranges:
            self._adapt(name, state_dict, prefix + name, f"{prefix}raw_{name}")
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    def _adapt(self, name: str, state: dict[str, Tensor], plain: str, raw: str) -> None:
        """Let a learned value load into a fixed one and the reverse, and an absent option stay."""
        allowed, own, like = self.ranges[name], self._raw(name), self._like(name)
        if name in self.learnable:
            if plain in state and raw not in state:
                value = allowed.encode(name, state.pop(plain))
                state[raw] = torch.stack([value] * self.num_iters) if self.per_iteration else value
        elif raw in state:
            shape = () if allowed.optional else like.shape[own is not None :]
            if state[raw].shape == (self.num_iters, *shape):
                self._buffers.pop(name, None)
                self._buffers[f"raw_{name}"] = like.new_empty(state[raw].shape)
                return
            state[plain] = allowed.decode(state.pop(raw))
        if plain in state and name not in (*self._buffers, *self._parameters, *self.learnable):
            setattr(self, name, like.new_empty(state[plain].shape))
        elif allowed.optional and plain not in state and raw not in state:
            if own is not None:
                state[raw] = own.detach()
            elif name in self._buffers:
                state[plain] = like

    def extra_repr(self) -> str:
        def show(value: Tensor) -> str:
            if value.ndim > 1 or traced() or not has_values(value):
                return f"<tensor {tuple(value.shape)}>"
            text = ", ".join(f"{v:.4g}" for v in value.detach().reshape(-1).tolist())
            return f"[{text}]" if value.ndim else text

        values = {name: getattr(self, name) for name in self.ranges}
        return ", ".join(f"{n}={show(v)}" for n, v in values.items() if isinstance(v, Tensor))
