"""Train the noise estimator on simulated noise.

    python train/fit_estimator.py --data PHOTOS -o runs/estimator

The simulated images' features are kept in the run's folder, and a run goes on from its checkpoint.
The result, estimator.safetensors, belongs in torchcurv/noise/.
"""

import argparse
import functools
import math
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchcurv as tc
from torchcurv._utils.files import atomic_file
from torchcurv.noise._blanks import without_fill
from torchcurv.noise._known_noise import profile_from_pair
from torchcurv.noise._network import Estimator, Prediction, knot_shares
from torchcurv.noise._patch_features import PatchFeatures, patch_features, patches_of
from torchcurv.noise._profile import effective_level, normalised
from torchcurv.noise._simulate import Random, blurred, jpeg_round_trip
from torchcurv.ops._padding import mirror_pad
from torchcurv.training._checkpoint import RunFolder
from torchcurv.training._degradations import degrade
from torchcurv.training._feed import default_workers, made_ahead
from torchcurv.training._logs import Logs
from torchcurv.training._loop import Objective
from torchcurv.training._mixture import MICROSCOPES, photograph, scene, specimen
from torchcurv.training._optimiser import Optimiser
from torchcurv.training._recipes import flags, run_recipe
from torchcurv.training._scenes import PAINTERS, TEXTURES, clouds, drawn, solid

PATCHES, SHARD = 169, 250
LOSSES = 1.0, 0.7, 1.0, 0.15, 0.4, 0.4  # The weight of each term.
# For each part of the data, its first seed and its share of a batch.
PARTS = {"grey": (0, 28), "colour": (1, 6), "dense": (10**6, 24), "specimens": (2 * 10**6, 8)}
KINDS = {
    False: {
        "clean": 23,
        "white": 26,
        "camera": 7,
        "sensor": 24,
        "photons": 7,
        "ct": 9,
        "mri": 4,
        "log-speckle": 6,
        "linear-speckle": 3,
        "two-part": 3,
        "coarse-speckle": 4,
        "sky": 6,
        "depth": 2,
    },
    True: {"clean": 20, "white": 16, "camera": 30, "snapshot": 24, "sensor": 8, "photons": 2},
}
SHARE_DRAWN = {"clean": 0.55, "white": 0.22, "camera": 0.12, "snapshot": 0.03, "log-speckle": 0.03}
SHARE_DRAWN |= dict.fromkeys(("sensor", "photons", "ct", "mri"), 0.2)
"""For each noise, the share of scenes that are drawn by any painter, and mostly full of detail."""
NEGATIVES = 0.2  # Of the images whose noise rises with the brightness, the share that is inverted.
FAINT = 0.3, (2e-4, 4e-3)  # Of the dense pictures with white noise, a share has such a level.
OVERRATED = math.log(2) / 2  # Removing twice the noise's variance can do as much harm as good.


def picture(images: list[Tensor], kind: str, colour: bool, rng: Random) -> Tensor:
    small = rng.chance(0.2)
    side = rng.choice((20, 24, 32, 48, 64, 96) if small else (128, 180, 240))
    if rng.chance(SHARE_DRAWN.get(kind, 0.0)):
        painter = rng.choice(
            [*PAINTERS, *TEXTURES, *TEXTURES, "stars", "fibres", "fibres", "folds"]
        )
        return torch.lerp(
            drawn(painter, side, colour, rng), torch.tensor(0.5), rng.choice((0, 0.1))
        )
    sharp = kind == "clean" or (kind in ("camera", "snapshot") and rng.chance(0.15))
    like = "white" if sharp else kind
    if side > 100 and rng.chance(0.55 if kind == "clean" else 0.1):  # Texture from edge to edge.
        size = round(64 * rng.log_uniform(1, 2.2))
        parts = [photograph(images, "white", 64, colour, rng) for _ in range(4)]
        part = max(parts, key=lambda x: float(x.diff().abs().median()))
        part = F.interpolate(part, size, mode="bicubic").clamp(0, 1)[..., :side, :side]
        return mirror_pad(part, 0, side - part.shape[-2], 0, side - part.shape[-1])
    if kind == "clean":
        return photograph(images, like, side, colour, rng)
    return scene(images, like, side, colour, rng)


def dense_picture(rng: Random) -> Tensor:
    """Fine detail from edge to edge, which is the hardest to tell from noise."""
    painter = rng.choice([*PAINTERS, *TEXTURES, *TEXTURES, "text", "pattern", *["folds"] * 4])
    side = rng.choice((48, 64, 64, 96, 96, 128, 160, 256))
    if side < 100 and rng.chance(0.1):
        return solid((4, side, side), rng)[:, :, 0]
    x = drawn(painter, side, False, rng)
    if painter == "folds" and rng.chance(0.4):  # As a brain lies in its skull.
        x = drawn("phantom", side, False, rng) * (1 - rng.uniform(0.2, 0.8) * x)
    if rng.chance(0.25):  # Soft and uneven, as an average of many scans is, or an enlarged one.
        x = x + rng.chance(0.7) * rng.log_uniform(0.01, 0.2) * clouds(side, rng)
        x = blurred(x, *[rng.uniform(0.6, 1.8)] * 2)
        x = (x - x.min()) / (x.max() - x.min()).clamp(min=1e-6)
    return 0.05 + 0.9 * x


def example(images: list[Tensor], part: str, rng: Random) -> tuple[Tensor, ...]:
    """The features of an image, then the prediction that is wanted of them."""
    colour, level = part == "colour", None
    kind = rng.choices(list(KINDS[colour]), list(KINDS[colour].values()))[0]
    if part == "dense":
        kind = rng.choice(("clean", "white", "white", "sensor", "photons", "ct", "mri", "camera"))
        noisy = clean = dense_picture(rng)
        level = rng.log_uniform(*FAINT[1]) if kind == "white" and rng.chance(FAINT[0]) else None
    elif part == "specimens":
        kind = rng.choice((*MICROSCOPES, "rising"))
        clean, level = specimen(scene(images, kind, rng.choice((180, 256)), False, rng), kind, rng)
    else:
        noisy = clean = picture(images, kind, colour and rng.chance(0.96), rng)
    if kind != "clean":
        noisy, clean, _ = degrade(clean, kind, rng, level)
        if kind == "white" and rng.chance(0.15):
            gains = torch.tensor([rng.uniform(0.4, 1) for _ in clean[0]]).view(-1, 1, 1)
            noisy = torch.lerp(clean, noisy, gains)
        elif kind in (*MICROSCOPES, "photons", "sky") and rng.chance(NEGATIVES):
            noisy, clean = 1 - noisy, 1 - clean
    elif rng.chance(0.2):
        noisy = jpeg_round_trip(clean, rng.randint(91, 98), rng.choice((0, 2)))
    noisy, clean = (x.expand(-1, 3 if colour else 1, -1, -1) for x in (noisy, clean))
    stored, side = noisy.clone(), noisy.shape[-1]
    rounded = kind in ("clean", "white") and rng.chance(0.7 if kind == "clean" else 0.35)
    if rounded and clean.max() <= 1 and level is None:
        stored = (255 * stored.clamp(0, 1)).round() / 255
    if rng.chance(0.2):  # Padding: a strip, or all outside a disc.
        at = torch.linspace(-1, 1, side)
        strip = (at if rng.chance(0.5) else at[:, None]) < rng.uniform(-1, 0.3)
        outside = torch.hypot(at, at[:, None]) > rng.uniform(0.6, 1.1)
        value = rng.choice((0.0, 0.0, 1.0, rng.random(), torch.nan))
        stored = stored.masked_fill(strip if rng.chance(0.5) else outside, value)
    if rng.chance(0.07):
        holes = torch.rand(side, side, generator=rng.generator) < rng.uniform(0.01, 0.7)
        stored = stored.masked_fill(holes, torch.nan)
    if rng.chance(0.7 if kind == "depth" else 0.03):  # Holes several pixels wide.
        field = blurred(rng.normal(stored[:, :1]), *[rng.uniform(1, 4)] * 2)
        stored = stored.masked_fill(field > rng.uniform(0.7, 2) * field.std(), torch.nan)
    patches = patches_of(without_fill(stored), PATCHES)
    seen = patch_features(patches[:, :, torch.arange(PATCHES) % patches.shape[2]], side * side)
    true, unit = profile_from_pair(noisy, clean, seen.knots[:, :1]), seen.unit[..., None]
    effective = effective_level(true.octaves)[..., None]
    # Noise cannot be measured if it is far under the picture's detail even in the plainest patches.
    detail = seen.features[0, 0, :, :2].amin(-1).masked_fill(~seen.live[0, 0], torch.nan)
    plainest = seen.unit[0, 0] * detail.nanquantile(0.03).exp()
    there = ((true.level * effective[..., 0]).max() > 0.4 * plainest) & (kind != "clean")
    is_white = kind == "white" or (kind == "sky" and bool(true.sigma.std() < 0.06 * true.level))
    wanted = Prediction(
        torch.log((true.sigma * effective).clamp(min=0.001 * (kind == "clean")) / unit + 1e-3),
        true.octaves / effective,
        torch.log(true.level * true.octaves[..., 0].clamp(max=1) / seen.unit + 1e-3),
        torch.full_like(true.level, is_white),
        there.float().expand_as(true.level),
        torch.log(true.level / seen.unit + 1e-3),  # Held against the estimate, as that improves.
    )
    return seen.features.half(), seen.live, seen.shares.half(), *wanted


def write_shard(images: list[Tensor], job: tuple[Path, str, int, int]) -> None:
    path, part, index, size = job
    rng = Random(2 * index + PARTS[part][0])
    rows = [example(images, part, rng) for _ in range(size)]
    with atomic_file(path) as file:
        torch.save([torch.cat(column) for column in zip(*rows, strict=True)], file)


def surveys(args: argparse.Namespace) -> dict[str, list[list[Tensor]]]:
    """The shards of each part. Those that the run's folder lacks are made first."""
    jobs = []
    for part in PARTS:
        count = getattr(args, part)
        size = min(SHARD, count // 2)  # A trial has two small shards, under other names.
        for index in range(count // size if size else 0):
            name = f"{part}-{index}.pt" if size == SHARD else f"{part}-{index}-of-{size}.pt"
            jobs.append((args.output / name, part, index, size))
    if wanted := [job for job in jobs if not job[0].exists()]:
        began = time.monotonic()
        images = [tc.io.read(path).pixels.expand(3, -1, -1) for path in sorted(args.data.iterdir())]
        workers = default_workers(args.device) if args.workers is None else args.workers
        for _ in made_ahead(functools.partial(write_shard, images), wanted, workers):
            if 0 < args.minutes < (time.monotonic() - began) / 60:
                print("the time is up; run it again to make the remaining surveys")
                raise SystemExit
        args.minutes = args.minutes and max(1e-9, args.minutes - (time.monotonic() - began) / 60)
    shards: dict[str, list[list[Tensor]]] = {}
    for path, part, *_ in jobs:
        shards.setdefault(part, []).append(torch.load(path, args.device))
    return shards


def losses(model: Estimator, data: list[Tensor], rows: Tensor | slice) -> Tensor:
    features, live, shares, *wanted = (column[rows] for column in data)
    seen, want = (
        PatchFeatures(features.float(), live, shares.float(), live, live),
        Prediction(*wanted),
    )
    found, used = model(seen), live.any(-1).float()
    noisy = used * want.noisy

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        return (values * weights).sum() / weights.sum().clamp(min=1)

    octaves = found.octaves.exp()
    octaves = octaves / effective_level(octaves)[..., None]
    errors = F.smooth_l1_loss(found.levels, want.levels, reduction="none", beta=0.03)
    # Of a clean image, any level will do that is not above its rounding.
    errors = errors * torch.maximum(want.noisy[..., None], 0.1 * (found.levels > want.levels))
    curve = found.levels - effective_level(normalised(octaves))[..., None].log()
    level = (knot_shares(seen) * (2 * curve).exp()).sum(-1).add(1e-12).log() / 2
    overrated = (level > want.overrated + OVERRATED).float()
    odds = F.binary_cross_entropy_with_logits
    return torch.stack(
        (
            mean((errors * (0.7 * knot_shares(seen) + 0.04)).sum(-1), used),
            mean((octaves - want.octaves).abs().mean(-1), noisy),
            mean((found.white_level - want.white_level).abs(), noisy * (want.white + 0.15)),
            mean(odds(found.white, want.white, reduction="none"), noisy),
            mean(odds(found.noisy, want.noisy, reduction="none"), used),
            mean(odds(found.overrated, overrated, reduction="none"), used),
        )
    )


def draw_rows(spans: dict[str, tuple[int, int]], step: int, rank: int) -> dict[str, Tensor]:
    """The surveys lie on the device, so a batch only says which of each part to take."""
    generator = Random(step + (rank << 32)).generator
    return {
        k: torch.randint(*span, (PARTS[k][1],), generator=generator) for k, span in spans.items()
    }


class Estimation(Objective):
    """Each part's first shard is held out."""

    def __init__(self, model: Estimator, shards: dict[str, list[list[Tensor]]]) -> None:
        super().__init__(model)
        self.sets = {k: [torch.cat(c) for c in zip(*v, strict=True)] for k, v in shards.items()}
        self.spans = {k: (len(v[0][0]), len(self.sets[k][0])) for k, v in shards.items()}
        self.register_buffer("weights", torch.tensor(LOSSES))

    def forward(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        terms = sum(losses(self.model, self.sets[part], rows) for part, rows in batch.items())
        return {"loss": terms @ self.weights}

    def validate(self, step: int, logs: Logs) -> tuple[float, str]:
        terms = {k: losses(self.model, self.sets[k], slice(self.spans[k][0])) for k in self.sets}
        totals = {part: float(values @ self.weights) for part, values in terms.items()}
        logs.validation(step, **totals)
        words = (f"{part} {values.cpu().numpy().round(3)}" for part, values in terms.items())
        return -sum(totals.values()), ", ".join(words)


def main(arguments: list[str] | None = None) -> None:
    parser = flags(__doc__, steps=40000)
    parser.add_argument("--grey", type=int, default=64000, help="how many grey images to simulate")
    parser.add_argument("--colour", type=int, default=12000)
    parser.add_argument("--dense", type=int, default=60000)
    parser.add_argument("--specimens", type=int, default=14000)
    args = parser.parse_args(arguments)
    torch.manual_seed(0)
    model = Estimator()
    objective = Estimation(model, surveys(args)).to(args.device)
    hidden = [p for p in model.parameters() if p.ndim == 2 and len(p) >= 48]
    rest = [p for p in model.parameters() if not any(p is q for q in hidden)]

    def rate(step: int) -> float:
        return 4e-3 * min((step + 1) / 200, 1 - step / args.steps)

    optimiser = Optimiser([(rest, 1)], rate, clip=2.0, hidden=hidden, decays=(0.05, 0.05))
    run = RunFolder(
        args.output,
        {f"--{part}": getattr(args, part) for part in PARTS},
        {"model": "Estimator", "arguments": {}},
        weights="estimator.safetensors",
        kind="estimator",
    )
    run_recipe(objective, functools.partial(draw_rows, objective.spans), optimiser, run, args)


if __name__ == "__main__":
    main()
