"""Drawn scenes: seeded pictures of what photographs lack, such as spots, text and phantoms.

Each painter takes a side and a random source, and returns a grey ``(1, 1, side, side)``.
"""

import math
import string
from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..noise._simulate import Random, blurred


def _canvas(side: int, zoom: int = 1) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    image = Image.new("L", (side * zoom, side * zoom))
    return image, ImageDraw.Draw(image)


def _pixels(image: Image.Image, zoom: int = 1) -> Tensor:
    """Block means of a canvas that was drawn ``zoom`` times too large, which antialiases it."""
    return F.avg_pool2d(torch.from_numpy(np.array(image))[None, None] / 255, zoom)


def _blur(x: Tensor, width: float) -> Tensor:
    return blurred(x, width, width)


def field_like(x: Tensor, width: float, rng: Random) -> Tensor:
    """A smooth random field with a standard deviation of about one."""
    return _blur(rng.normal(x), width) * (3.5 * width)


def _field(side: int, width: float, rng: Random) -> Tensor:
    return field_like(torch.empty(1, 1, side, side), width, rng)


def clouds(side: int, rng: Random) -> Tensor:
    """A field with detail of every size, under a power law, and a standard deviation of one."""
    finest, power = rng.log_uniform(0.7, 2), rng.uniform(0, 0.8)
    x = torch.stack([2 ** (k * power) * _field(side, finest * 2**k, rng) for k in range(4)]).sum(0)
    return x / x.square().mean().sqrt()


def _axes(side: int, rng: Random, turn: float | None = None) -> tuple[Tensor, Tensor]:
    """Coordinates from about −1 to 1, turned by that angle or by a random one."""
    at, turn = torch.linspace(-1, 1, side), rng.uniform(0, math.pi) if turn is None else turn
    cos, sin = math.cos(turn), math.sin(turn)
    return at * cos + at[:, None] * sin, at[:, None] * cos - at * sin


def _ellipse(side: int, size: float, scatter: float, rng: Random) -> Tensor:
    """About the distance in pixels to a random ellipse's outline, positive inside."""
    p, q = (axis - rng.uniform(-scatter, scatter) for axis in _axes(side, rng))
    return (size - torch.hypot(p, q * rng.uniform(1, 1.2 + scatter))) * side / 2


def spots(side: int, rng: Random) -> Tensor:
    """Stars, beads and single molecules, from a lone one to a crowd."""
    count, fine = math.ceil(side**2 * rng.log_uniform(1e-4, 0.05)), 2 * side
    places = torch.randint(fine**2, (count,), generator=rng.generator)
    heights = (rng.uniform(0, 1) * rng.normal(torch.empty(count))).exp()
    points = torch.zeros(fine**2).index_add(0, places, heights).view(1, 1, fine, fine)
    x = F.avg_pool2d(_blur(points, 2 * rng.log_uniform(0.6, 3)), 2)
    return x / x.max() + rng.chance(0.4) * rng.uniform(0, 0.05) * _field(side, 12, rng)


def filaments(side: int, rng: Random, bend: float = 1.0) -> Tensor:
    """Curves that cross and add up, seen through a lens."""
    x, heading, spread = torch.zeros(1, 1, side, side), rng.uniform(0, 7), rng.log_uniform(0.2, 3)
    for _ in range(3):
        image, draw = _canvas(side, 2)
        for _ in range(math.ceil(side * rng.log_uniform(0.01, 0.3))):
            bends = bend * rng.log_uniform(0.03, 0.3) * rng.normal(torch.empty(20))
            angles = heading + spread * rng.gauss() + bends.cumsum(0)
            path = (torch.stack((angles.cos(), angles.sin()), 1) * side / 12).cumsum(0)
            path = path - path[10] + 2 * side * torch.tensor([rng.random(), rng.random()])
            draw.line(path.flatten().tolist(), rng.randint(60, 255), rng.randint(1, 3))
        x = x + _pixels(image, 2)
    return _blur(x, rng.log_uniform(0.5, 2.2))


def rods(side: int, rng: Random) -> Tensor:
    """Filaments that are all but straight, as microtubules, stress fibres and nanowires are."""
    return filaments(side, rng, bend=rng.uniform(0, 0.2))


def cells(side: int, rng: Random) -> Tensor:
    """A Voronoi tissue with membranes, nuclei and grainy cytoplasm."""
    count = min(150, 2 + round((side / rng.log_uniform(10, 60)) ** 2))
    at = torch.cartesian_prod(*[torch.arange(float(side))] * 2)
    at = at + torch.cat([_field(side, 5, rng).view(-1, 1) for _ in "yx"], 1)
    centres = side * torch.rand(count, 2, generator=rng.generator)
    distances, nearest = torch.cdist(at, centres).topk(2, largest=False)
    first, second = distances.T.reshape(2, 1, 1, side, side)
    shade = torch.rand(count, generator=rng.generator)[nearest[:, 0]].view_as(first)
    radius = side / count**0.5 * rng.uniform(0.15, 0.4)
    membrane, nucleus = torch.exp(-((second - first) ** 2) / 3), (radius - first).clamp(0, 1)
    body = shade * (rng.random() ** 2 + rng.random() * nucleus)
    grain = 1 + rng.uniform(0, 0.2) * _field(side, rng.uniform(1.5, 4), rng)
    return _blur(body * grain + rng.uniform(-0.3, 1) * membrane, rng.log_uniform(0.5, 2))


def _write(draw: ImageDraw.ImageDraw, at: tuple[float, float], size: int, rng: Random) -> None:
    letters = rng.choice((string.ascii_lowercase, string.ascii_letters + string.digits)) + " " * 5
    line = "".join(rng.choices(letters, k=2 + int(2.2 * (draw.im.size[0] - at[0]) / size)))
    draw.text(at, line, 255, ImageFont.load_default(size))


def text(side: int, rng: Random) -> Tensor:
    """A page, rendered or scanned."""
    (image, draw), size = _canvas(side), round(rng.log_uniform(6, 26))
    draw.fontmode = "1" if rng.chance(0.2) else "L"
    for top in range(-rng.randrange(size), side, round(size * rng.uniform(1, 1.7))):
        _write(draw, (-rng.uniform(0, size), top), size, rng)
    return _blur(_pixels(image), rng.chance(0.3) * rng.uniform(0.3, 1))


def plot(side: int, rng: Random) -> Tensor:
    """Grid lines, a cloud of markers, a curve and a label."""
    zoom = rng.choice((1, 2, 3))
    (image, draw), full = _canvas(side, zoom), side * zoom
    for at in range(rng.randrange(full), full, zoom * rng.randint(8, 50)):
        draw.line((at, 0, at, full), 80, zoom)
        draw.line((0, full - at, full, full - at), 80, zoom)
    radius, ink = zoom * rng.log_uniform(0.5, 3), rng.randint(100, 255)
    cloud = torch.empty(min(2000, round(side**2 * rng.log_uniform(0.001, 0.1))), 2)
    for x, y in (full * (0.5 + rng.uniform(0.1, 0.4) * rng.normal(cloud))).tolist():
        draw.ellipse((x - radius, y - radius, x + radius, y + radius), ink)
    heights = full * (0.5 + 0.04 * rng.normal(torch.empty(rng.randint(5, 100))).cumsum(0))
    curve = torch.stack((torch.linspace(0, full, len(heights)), heights), 1)
    draw.line(curve.flatten().tolist(), 255, zoom * rng.randint(1, 2))
    _write(draw, (rng.uniform(0, full), rng.uniform(0, full)), zoom * rng.randint(8, 14), rng)
    return _pixels(image, zoom)


def phantom(side: int, rng: Random) -> Tensor:
    """A section of a head or a part: a dense shell round tissues of low contrast."""
    depth, contrast = _ellipse(side, rng.uniform(0.5, 1.3), 0.2, rng), rng.log_uniform(0.01, 0.5)
    depth = depth + rng.uniform(0, 2) * _field(side, 6, rng)
    x = 0.5 + contrast * rng.random() * torch.tanh(3 * _field(side, rng.uniform(2, 9), rng)) / 2
    for _ in range(rng.randint(0, 8)):
        inside = _ellipse(side, rng.log_uniform(0.03, 0.5), 0.7, rng).clamp(0, 1)
        x = x + inside * (rng.uniform(-0.5, 0.7) if rng.chance(0.25) else contrast * rng.gauss())
    shell = (rng.uniform(1, 2 + side / 12) - depth).clamp(0, 1)
    x = depth.clamp(0, 1) * (x.clamp(min=0) + rng.chance(0.7) * rng.uniform(0.2, 1) * shell)
    return _blur(x, rng.chance(0.75) * rng.uniform(0.5, 1.6))


def layers(side: int, rng: Random) -> Tensor:
    """Bands that bend together, as in a retina, skin or a coating; the last ones fade."""
    along, down = _axes(side, rng, rng.gauss(0, 0.25) + rng.chance(0.15) * math.pi / 2)
    bend = rng.gauss(0, 0.1) * along**2 + rng.uniform(0, 0.03) * _field(side, side / 5, rng)
    depth, x, top = (
        side / 2 * (down + bend),
        torch.zeros(1, 1, side, side),
        -rng.random() * side / 2,
    )
    for _ in range(rng.randint(2, 9)):
        edge = torch.sigmoid((depth - top) / rng.log_uniform(0.4, 4))
        x = torch.lerp(x, rng.random() ** 2 * (1 + 0.1 * _field(side, 9, rng)), edge)
        top += rng.log_uniform(3, 30)
    return x * torch.exp(-torch.relu(depth - top) / rng.log_uniform(10, 100))


def dead_leaves(side: int, rng: Random) -> Tensor:
    """Discs and polygons of all sizes that hide each other."""
    (image, draw), least = _canvas(side, 2), rng.log_uniform(3, 25)
    for _ in range(min(1200, 4 + round(2 * (side / least) ** 2))):
        radius = min(least / math.sqrt(1 - rng.random()), side)
        disc = rng.uniform(0, 2 * side), rng.uniform(0, 2 * side), radius
        if rng.chance(0.7):
            draw.circle(disc[:2], radius, rng.randrange(256))
        else:
            draw.regular_polygon(disc, rng.randint(3, 5), rng.randrange(90), rng.randrange(256))
    shading = 1 + rng.chance(0.5) * 0.15 * _field(side, 10, rng)
    return _blur(_pixels(image, 2) * shading, rng.chance(0.5) * rng.uniform(0.4, 1.5))


def pattern(side: int, rng: Random) -> Tensor:
    """Test charts: gratings, chequerboards, rings, spokes, and codes of random squares."""
    (p, q), cycles = _axes(side, rng), math.pi * side / rng.log_uniform(2.5, 60)
    if rng.chance(0.3):
        p = torch.linspace(-1, 1, side).expand(side, side)
        q = p.T
    if rng.chance(0.15):
        size = rng.randint(2, 8)
        code = rng.normal(torch.empty(1, 1, side // size + 1, side // size + 1)).sign()
        return F.interpolate(code, scale_factor=size)[..., :side, :side]
    waves = (
        torch.sin(cycles * p),
        torch.sin(cycles * p) * torch.sin(cycles * q),
        torch.sin(cycles * (p * p + q * q) / 3),
        torch.sin(round(cycles / 4 + 2) * torch.atan2(p, q)),
    )
    return torch.tanh(rng.log_uniform(0.3, 30) * rng.choice(waves))[None, None]


def grains(side: int, rng: Random) -> Tensor:
    """A random field cut at a few levels, as in foam, rock, a labyrinth or a map of labels."""
    width = rng.log_uniform(1.2, 5)
    x = _field(side, width, rng)
    x = x - rng.chance(0.5) * _blur(x, 1.5 * width)
    cuts = (x / x.std() - rng.gauss(0, 0.6) for _ in range(rng.choice((1, 1, 2, 4))))
    return torch.stack([torch.tanh(rng.log_uniform(0.3, 300) * cut) for cut in cuts]).sum(0)


def folds(side: int, rng: Random) -> Tensor:
    """Winding ridges of one width that fill the picture, as in a cortex, a coral or a maze."""
    period, at = rng.log_uniform(5, 30), torch.fft.fftfreq(side)
    offset = torch.hypot(at[:, None], at) * period - 1
    ring = torch.exp(-((offset / max(rng.log_uniform(0.08, 0.7), period / side)) ** 2))
    x = torch.fft.ifft2(ring * torch.fft.fft2(rng.normal(ring))).real[None, None]
    x = x / (x.std() + 1e-9)
    cuts = (x - rng.gauss(0, 0.7) * layer for layer in range(rng.choice((1, 2, 2, 3))))
    x = torch.stack([torch.tanh(rng.log_uniform(1, 10) * cut) for cut in cuts]).sum(0)
    return _blur(x, rng.chance(0.6) * rng.uniform(0.5, 1.2))


def halftone(side: int, rng: Random) -> Tensor:
    """Shades as they are printed: by error diffusion, or through a screen of dots."""
    x = torch.sigmoid(rng.uniform(0.5, 2) * _field(side, rng.uniform(4, 20), rng))
    if rng.chance(0.5):
        grey = Image.fromarray((255 * x[0, 0]).byte().numpy())
        return _pixels(grey.convert("1").convert("L"))
    (p, q), cycles = _axes(side, rng), math.pi * side / rng.uniform(3, 9)
    screen = (2 + torch.sin(cycles * p) + torch.sin(cycles * q)) / 4
    return torch.sigmoid(rng.log_uniform(8, 200) * (x - screen))


def crowd(side: int, rng: Random) -> Tensor:
    """Spots so dense that they overlap everywhere."""
    rate = torch.full((1, 1, side, side), rng.log_uniform(0.02, 0.13))
    heights = (rng.uniform(0, 0.5) * rng.normal(rate)).exp()
    return _blur(heights * torch.poisson(rate, rng.generator), rng.log_uniform(0.9, 2))


def confetti(side: int, rng: Random) -> Tensor:
    """Small markers or strokes of many shades, all over the page."""
    zoom, size, strokes = rng.choice((1, 2, 3)), rng.log_uniform(0.9, 3), rng.chance(0.4)
    (image, draw), reach = _canvas(side, zoom), size * zoom
    for _ in range(min(4000, math.ceil((side / size) ** 2 * rng.log_uniform(0.02, 0.3)))):
        x, y, ink = side * zoom * rng.random(), side * zoom * rng.random(), rng.randint(40, 255)
        if strokes:
            draw.line((x, y, rng.gauss(x, 3 * reach), rng.gauss(y, 3 * reach)), ink, zoom)
        else:
            draw.circle((x, y), reach, ink)
    return _pixels(image, zoom)


def stars(side: int, rng: Random) -> Tensor:
    """A sky or a plate of molecules. Few are bright, and the faint ones may fill every gap."""
    count, fine = math.ceil(side**2 * rng.log_uniform(0.002, 0.4)), 2 * side
    places = torch.randint(fine**2, (count,), generator=rng.generator)
    fluxes = (torch.rand(count, generator=rng.generator) + 1e-4) ** -rng.uniform(0.2, 1.2)
    points = torch.zeros(fine**2).index_add(0, places, fluxes).view(1, 1, fine, fine)
    return _blur(points, 2 * rng.log_uniform(0.7, 2.5))[..., ::2, ::2]


def particles(side: int, rng: Random) -> Tensor:
    """Discs on plain ground, such as beads, viruses, or the cysts of an ultrasound phantom."""
    (image, draw), radius, alike = _canvas(side, 2), 2 * rng.log_uniform(3, 30), rng.chance(0.6)
    draw.rectangle((0, 0, 2 * side, 2 * side), 128)
    ink = rng.choice((0, 255))
    for _ in range(min(300, math.ceil((side / radius) ** 2 * rng.log_uniform(0.05, 0.4)))):
        at = 2 * side * rng.random(), 2 * side * rng.random()
        draw.circle(at, radius * rng.uniform(0.8, 1.2), ink if alike else rng.randrange(256))
    return _blur(_pixels(image, 2), rng.chance(0.5) * rng.uniform(0.5, 3))


def relief(side: int, rng: Random) -> Tensor:
    """A map of depth: tilted and gently curved surfaces, one in front of the other."""
    x = torch.zeros(1, 1, side, side)
    for layer in range(rng.randint(1, 5)):
        p, q = _axes(side, rng)
        surface = rng.gauss() + 0.2 * rng.random() * (p + rng.gauss() * (p * p + q * q))
        inside = _ellipse(side, rng.uniform(0.2, 0.7), 0.7, rng) > 0
        x = torch.where(inside | (layer == 0), surface, x)
    return x


def _strands(side: int, rng: Random) -> Tensor:
    """Parallel streaks with a standard deviation of one; some are as regular as a weave."""
    turn, width = rng.uniform(0, math.pi), rng.log_uniform(0.45, 2)
    length, pitch = width * rng.log_uniform(1.2, 14), rng.chance(0.25) / rng.log_uniform(2.5, 9)
    down, along = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    p = along * math.cos(turn) + down * math.sin(turn)
    q = down * math.cos(turn) - along * math.sin(turn)
    across = (length + 4 if pitch else width) * (p.abs() - pitch)
    gain = torch.exp(-2 * math.pi**2 * (across**2 + (length * q) ** 2).clamp(max=2))
    x = torch.fft.irfft2(gain * torch.fft.rfft2(rng.normal(torch.empty(side, side))), (side, side))
    return x[None, None] / (x.std() + 1e-9)


def fibres(side: int, rng: Random) -> Tensor:
    """Fur, grass, cloth or a cytoskeleton: streaks whose direction and contrast come and go."""
    count, reach = rng.randint(2, 3), rng.log_uniform(4, 20)
    shares = (1.5 * torch.cat([_field(side, reach, rng) for _ in range(count)])).softmax(0)
    x = (shares * torch.cat([_strands(side, rng) for _ in range(count)])).sum(0, keepdim=True)
    haze = rng.uniform(0, 1.5) * _field(side, rng.log_uniform(2.5, 12), rng).clamp(-3, 3)
    return (rng.uniform(0.15, 0.6) * (x + haze)).exp()


def stained_cells(side: int, rng: Random) -> Tensor:
    """Fluorescent nuclei or cells on dark ground, in [0, 1]: grainy inside, some out of focus."""
    radius, x = rng.log_uniform(6, 50), torch.zeros(1, 1, side, side)
    filling, lens = rng.choice((clouds, clouds, crowd, fibres, rods)), rng.log_uniform(0.6, 1.4)
    for layer in range(rng.randint(1, 3)):
        count = min(12, math.ceil((side / radius) ** 2 * rng.log_uniform(0.01, 0.1)))
        outline = rng.uniform(0, 0.2) * radius * _field(side, radius / 2, rng)
        body = torch.zeros_like(x)
        for _ in range(count):
            depth = _ellipse(side, 2 * radius / side * rng.uniform(0.8, 1.4), 0.9, rng) + outline
            rim = rng.chance(0.3) * rng.random() * torch.exp(-depth.abs() / 1.5)
            body = torch.maximum(body, rng.uniform(0.3, 1) * depth.clamp(0, 1) * (1 + rim))
        inner = filling(side, rng)
        inner = 1 + rng.uniform(0.1, 0.5) * (inner - inner.mean()) / (inner.std() + 1e-6)
        inner = inner.clamp(min=0.1) + rng.chance(0.6) * rng.uniform(0.5, 4) * spots(side, rng)
        x = x + _blur(body * inner, lens * (rng.uniform(1, 4) if layer else 1)) / (1 + layer)
    x = x.clamp(min=0) / x.max().clamp(min=1e-6)
    x = x + rng.log_uniform(0.003, 0.12) * (1 + rng.uniform(0, 0.3) * clouds(side, rng)).relu()
    return x / x.max()


def stripes(side: int, rng: Random) -> Tensor:
    """Striped cloth or a fence: lines of one pitch, which bend and crowd with the folds."""
    across = _axes(side, rng)[0] * side / 2
    reach = rng.log_uniform(8, 30)
    across = across + rng.log_uniform(0.05, 0.4) * reach * _field(side, reach, rng)
    return torch.sin(2 * math.pi * across / rng.log_uniform(2.6, 9))


PAINTERS: dict[str, Callable[[int, Random], Tensor]] = {
    painter.__name__: painter
    for painter in (spots, filaments, cells, text, plot, phantom, layers, dead_leaves, pattern)
}
TEXTURES = {painter.__name__: painter for painter in (grains, halftone, crowd, confetti)}
"""These fill the picture with fine detail, which the estimator must learn to tell from noise."""
SPECIMENS = {
    painter.__name__: painter
    for painter in (stars, particles, relief, fibres, rods, stripes, folds)
}
"""These are drawn only for the instruments that usually see them."""
_PRINTED = ("text", "plot", "confetti")  # Mostly dark on light; others are mostly bright on dark.


def solid(shape: Sequence[int], rng: Random) -> Tensor:
    """A volume ``(1, 1, D, H, W)`` in [0, 1]: nested tissues, with shading, grain and spots."""

    def field(width: float) -> Tensor:
        axes = torch.meshgrid(*(torch.fft.fftfreq(2 * n) for n in shape), indexing="ij")
        gains = torch.exp(-2 * (math.pi * width) ** 2 * torch.stack(axes).square().sum(0))
        x = torch.fft.ifftn(gains * torch.fft.fftn(rng.normal(gains))).real
        return (x / x.std())[: shape[0], : shape[1], : shape[2]]

    x = torch.zeros(*shape)
    for _ in range(rng.randint(2, 5)):
        width = rng.log_uniform(1.2, 6)
        inside = (width * (field(width) - rng.uniform(0, 1.5)) / rng.uniform(0.15, 0.7)).sigmoid()
        x = torch.lerp(
            x, rng.random() + rng.uniform(0, 0.1) * field(rng.log_uniform(0.6, 5)), inside
        )
    x = x + rng.chance(0.3) * torch.relu(field(rng.uniform(0.7, 1.5)) - 2.3)
    return ((x - x.min()) / (x.max() - x.min()).clamp(min=1e-6))[None, None]


def drawn(kind: str, side: int, colour: bool, rng: Random) -> Tensor:
    """A scene ``(1, 1 or 3, side, side)`` in [0, 1]."""

    def plane() -> Tensor:
        x = (PAINTERS | TEXTURES | SPECIMENS)[kind](side, rng)
        x = (x - x.min()) / (x.max() - x.min()).clamp(min=1e-6)
        return 1 - x if rng.chance(0.75 if kind in _PRINTED else 0.1) else x

    x = plane()
    if not colour:
        return x
    if kind in ("spots", "filaments", "cells", "crowd") and rng.chance(
        0.5
    ):  # A stain for each channel.
        return torch.cat((x, rng.random() * plane(), rng.random() * plane()), 1)
    dark, middle, light = torch.rand(3, 3, 1, 1, generator=rng.generator)
    ramp = torch.lerp(0.4 * dark, 1 - 0.4 * light, x)
    return torch.lerp(ramp, middle, 3 * x * (1 - x))
