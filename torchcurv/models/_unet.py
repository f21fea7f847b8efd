"""The small convolutional networks inside CurvNet."""

import functools
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._migrations.states import load_profiled_unet, restore_unet
from .._utils.modes import recorded, writable
from .._utils.torch_private import with_real_tensors
from ..ops._differences import Field, grad
from ..ops._fusion import stage
from ..ops._transforms import along_axis

CONDITIONS = 6

M = TypeVar("M", bound=nn.Module)
Steer = tuple[Tensor, Tensor]


class Conditioning(NamedTuple):
    """What a :class:`ProfiledUNet` is told. All is zero for white noise on a grey image."""

    planes: Tensor
    """``(N, CONDITIONS)``: the noise in each octave, and flags for luminance and chroma."""
    maps: Tensor
    """At half resolution: how the noise grows with brightness, and how faint it is."""
    colour: bool


def _zeroed(layer: M) -> M:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def channels_last(x: Tensor) -> Tensor:
    """Channels last, where convolutions are quickest; unlike ``contiguous``, vmap allows this."""
    return x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def _affine(y: Tensor, gain: Tensor, bias: Tensor) -> Tensor:
    """``gain·y + bias`` in one pass, over ``y`` itself unless a gradient needs that."""
    return torch.addcmul(bias, y, gain, out=y if writable(y) and not recorded(gain, bias) else None)


@stage
def _steered(y: Tensor, gain: Tensor, bias: Tensor) -> Tensor:
    return _affine(y, gain, bias).relu_()


@stage
def _informed(y: Tensor, gain: Tensor, bias: Tensor, maps: Tensor) -> Tensor:
    return _affine(y, gain, bias).add_(maps)


@stage
def _in_unit(y: Tensor, unit: Tensor, bias: Tensor) -> Tensor:
    return _affine(y, unit.reciprocal(), bias[:, None, None])


@stage
def _planes(blocks: tuple[Tensor, ...], dtype: torch.dtype) -> Tensor:
    """Blocks of 2×2, which were channels, as pixels again."""
    fields = F.pixel_shuffle(blocks[0] if len(blocks) == 1 else torch.cat(blocks, 1), 2)
    return fields.to(dtype, memory_format=torch.contiguous_format)


@stage
def _blocks(slope: Field) -> Tensor:
    """The slopes of a plane that is extended by two pixels, with blocks of 2×2 as channels."""
    down = F.pad(F.pad(slope[0], (2, 2, 0, 0), "replicate"), (0, 0, 2, 2))
    along = F.pad(F.pad(slope[1], (0, 0, 2, 2), "replicate"), (2, 2, 0, 0))
    return channels_last(F.pixel_unshuffle(torch.cat((down, along), 1), 2))


@functools.cache
def _integral() -> list[list[float]]:
    """The matrix that turns a filter on 6×6 pixels, less its mean, into one on their slopes."""
    with torch.device("cpu"), with_real_tensors():
        pixels = F.pixel_shuffle(torch.eye(36, dtype=torch.float64).view(36, 4, 3, 3), 2)
        slopes = F.pixel_unshuffle(torch.cat(grad(pixels), 1), 2).flatten(1)
        return torch.linalg.pinv(slopes).T.tolist()


class Residual(nn.Module):
    def __init__(self, width: int, depth: int = 2) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(depth))

    def forward(self, x: Tensor, steer: Steer | None = None) -> Tensor:
        first, *others = self.convs
        y = first(x)
        for k, conv in enumerate(others):
            y = conv(y.relu_() if k or steer is None else _steered(y, *steer))
        return y.add_(x)


class UNet(nn.Module):
    """Two levels, at half and quarter resolution. It sees an image through its slopes."""

    stride = 4
    """Input sizes are multiples of this."""
    integral: Tensor

    def __init__(self, outputs: int, width: int) -> None:
        super().__init__()
        inner = width * 3 // 2
        self.head = nn.Conv2d(4, width, 3)
        self.encode = nn.Sequential(Residual(width), Residual(width))
        self.down = nn.Conv2d(width, inner, 2, stride=2)
        self.middle = Residual(inner, 3)
        self.up = nn.ConvTranspose2d(inner, width, 2, stride=2)
        self.decode = Residual(width, 3)
        self.tail = nn.Conv2d(width, 4 * outputs, 3, padding=1)
        self._add_integral()
        with torch.no_grad():
            for parameter in self.tail.parameters():
                parameter.mul_(0.1)

    def _add_integral(self) -> None:
        device = self.head.weight.device
        self.register_buffer("integral", torch.tensor(_integral(), device=device), False)

    __setstate__ = restore_unet

    def precision(self, x: Tensor) -> torch.dtype:
        """In which the hidden layers will compute."""
        device, dtype = x.device.type, self.head.weight.dtype
        is_cast = device != "meta" and torch.is_autocast_enabled(device) and dtype == torch.float32
        return torch.get_autocast_dtype(device) if is_cast else dtype

    def forward(self, slope: Field, unit: Tensor, conditioning: Conditioning | None) -> Tensor:
        """The fields for some planes, in a ``unit`` that is constant or at half resolution."""
        x = slope[0]
        device, dtype = x.device.type, self.precision(x)
        # Brightness cancels in the slopes, so a convolution that rounds to TF32 loses nothing.
        with torch.autocast(device, enabled=False):
            filters = self.head.weight.to(x.dtype).flatten(1)
            weight = along_axis(self.integral.to(x.dtype).T, filters, -1).view(-1, 8, 3, 3)
            y = F.conv2d(_blocks(slope), weight)
            assert self.head.bias is not None
            y = _in_unit(y, unit, self.head.bias.to(x.dtype))
        return _planes(self._fields(y.to(dtype), conditioning), x.dtype)

    def _fields(self, y: Tensor, conditioning: Conditioning | None) -> tuple[Tensor, ...]:
        y = self.encode(y)
        return (self.tail(self.decode(self.up(self.middle(self.down(y))) + y)),)


class Exchange(nn.Module):
    """Lets luminance and colour see each other's features. The luminances come first."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.to_colour = _zeroed(nn.Conv2d(width, width, 1))
        self.to_light = _zeroed(nn.Conv2d(width, width, 1))

    def forward(self, y: Tensor, parts: int = 3) -> Tensor:
        light, *colours = y.chunk(parts)
        guide, both = self.to_colour(light), functools.reduce(torch.add, colours)
        return torch.cat((light + self.to_light(both), *(part + guide for part in colours)))


class Chroma(nn.Module):
    """Takes both colour differences down to quarter resolution as one plane, and up again."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.down = nn.Conv2d(3 * width, width * 3 // 2, 2, stride=2)
        self.up = nn.ConvTranspose2d(width * 3 // 2, 2 * width, 2, stride=2)


def _steering(width: int, widths: list[int]) -> nn.Module:
    last = _zeroed(nn.Linear(width, 2 * sum(widths)))
    return nn.Sequential(nn.Linear(CONDITIONS, width), nn.SiLU(), last)


def _steers(steering: Tensor, widths: list[int]) -> list[Steer]:
    """A gain and a bias for each block, for each plane."""
    gains, biases = steering[..., None, None].chunk(2, 1)
    return list(zip((1 + gains).split(widths, 1), biases.split(widths, 1), strict=True))


class Refiner(nn.Module):
    """A second U-Net, which corrects the features of the first. It starts out silent."""

    def __init__(self, width: int) -> None:
        super().__init__()
        inner = width * 3 // 2
        self._widths = [width, inner, inner, width, width]
        self.steer = _steering(width, self._widths)
        self.recall = _zeroed(nn.Conv2d(width, width, 1))
        self.encode = Residual(width)
        self.down = nn.Conv2d(width, inner, 2, stride=2)
        self.middle = nn.ModuleList((Residual(inner), Residual(inner)))
        self.up = _zeroed(nn.ConvTranspose2d(inner, width, 2, stride=2))
        self.decode = nn.ModuleList((Residual(width), Residual(width)))
        # A block that starts by adding noise is switched off by training, and its ReLUs stay dead.
        for block in self.modules():
            if isinstance(block, Residual):
                _zeroed(block.convs[-1])

    def forward(self, last: Tensor, first: Tensor, conditions: Tensor) -> Tensor:
        """``first`` and ``last`` are the features at the two ends of the other U-Net."""
        steers = _steers(self.steer(conditions), self._widths)
        y = self.encode(self.recall(first).add_(last), steers[0])
        z = self.middle[1](self.middle[0](self.down(y), steers[1]), steers[2])
        y = self.up(z).add_(y)
        return self.decode[1](self.decode[0](y, steers[3]), steers[4])


class ProfiledUNet(UNet):
    """A :class:`UNet` that is told about the noise, with a third level for its coarse part.

    All that it adds for grey images starts out silent, so training can go on from a plain one's
    weights. It has one more output, which comes last.
    """

    stride = 8
    chroma: Chroma | None
    refiner: Refiner | None

    def __init__(self, outputs: int, width: int, fast_colour: bool, deep_grey: bool) -> None:
        super().__init__(outputs, width)
        inner, deep = width * 3 // 2, width * 5 // 2
        self._widths = [width] * 3 + [inner] * 2 + [deep] * 2 + [width]
        self.steer = _steering(width, self._widths)
        self.head_maps = _zeroed(nn.Conv2d(2, width, 1, bias=False))
        self.exchange = nn.ModuleList((Exchange(width), Exchange(inner)))
        self.deeper = nn.Conv2d(inner, deep, 2, stride=2)
        self.bottom = nn.ModuleList((Residual(deep), Residual(deep)))
        self.rise = _zeroed(nn.ConvTranspose2d(deep, inner, 2, stride=2))
        self.merge = Residual(inner)
        _zeroed(self.merge.convs[-1])
        self.shift = _zeroed(nn.Conv2d(width, 4, 1))
        self.chroma = Chroma(width) if fast_colour else None
        self.refiner = Refiner(width) if deep_grey else None

    _load_from_state_dict: Any = load_profiled_unet

    optional_parts = (("chroma", Chroma), ("refiner", Refiner))

    def _fields(self, y: Tensor, conditioning: Conditioning | None) -> tuple[Tensor, ...]:
        assert conditioning is not None
        conditions, colour = conditioning.planes.to(y.dtype), conditioning.colour
        steers = _steers(self.steer(conditions), self._widths)
        maps = conditioning.maps.to(y.dtype)
        y = first = _informed(y, *steers[0], self.head_maps(maps))
        if colour and self.chroma is not None:
            y = self._fast_colour(y, conditions, self.chroma)
        else:
            y = self.encode[0](y, steers[1])
            y = self.encode[1](self.exchange[0](y) if colour else y, steers[2])
            y = self.up(self._coarse(self.down(y), steers, 3 if colour else 1)).add_(y)
            y = self.decode(y, steers[7])
        if not colour and self.refiner is not None:
            y = self.refiner(y, first, conditions)
        return self.tail(y), self.shift(y)

    def _coarse(self, z: Tensor, steers: list[Steer], parts: int) -> Tensor:
        """The two lower levels. Each image has that many ``parts`` in the batch."""
        z = self.middle(z, steers[3])
        z = self.exchange[1](z, parts) if parts > 1 else z
        deep = self.bottom[1](self.bottom[0](self.deeper(z), steers[5]), steers[6])
        return self.merge(self.rise(deep) + z, steers[4])

    def _fast_colour(self, y: Tensor, conditions: Tensor, chroma: Chroma) -> Tensor:
        """Fine detail is in the luminance, so only that takes the costly top level."""
        (light, warm, pink), told = y.chunk(3), conditions.chunk(3)
        both = _steers(self.steer(torch.cat((told[0], (told[1] + told[2]) / 2))), self._widths)
        steers = [(gain.chunk(2)[0], bias.chunk(2)[0]) for gain, bias in both]
        exchange: Any = self.exchange[0]
        light = self.encode[0](exchange.to_light(warm + pink).add_(light), steers[1])
        light = self.encode[1](light, steers[2])
        z = torch.cat((self.down(light), chroma.down(torch.cat((light, warm, pink), 1))))
        of_light, of_colour = self._coarse(z, both, 2).chunk(2)
        light = self.decode(self.up(of_light).add_(light), steers[7])
        guide, rises = exchange.to_colour(light), chroma.up(of_colour).chunk(2, 1)
        warm, pink = ((h + guide).add_(z).relu_() for h, z in zip((warm, pink), rises, strict=True))
        return torch.cat((light, warm, pink))
