"""The commands and their flags."""

import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click import option

from .. import __version__
from ._console import cause, say

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
PATH = click.Path(path_type=Path)
SUFFIXES = "png", "tif", "jpg", "bmp", "webp", "npy", "gif", "pnm", "jp2", "avif", "nii", "nii.gz"
DENOISERS = ("curvnet", "learned-curvature", "elastica", "gaussian-curvature", "tv")


class Level(click.FloatRange):
    """A range that also refuses NaN and infinity."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not finite.", param, ctx)


class Spacing(click.ParamType):
    name = "Z,Y,X"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[float, ...]:
        steps = re.split(r"[\s,x×]+", value.strip())
        if len(steps) != 3:
            self.fail(f"{value} is not three numbers, such as 3,1,1.", param, ctx)
        return tuple(POSITIVE.convert(step, param, ctx) for step in steps)


POSITIVE, NON_NEGATIVE = Level(0, min_open=True), Level(0)

device = option(
    "--device",
    type=click.Choice(("auto", "cpu", "cuda", "mps")),
    default="auto",
    help="Where to compute; auto takes a GPU if there is one.",
)
overwrite = option("--overwrite", is_flag=True, help="Replace existing output.")
sigma = option(
    "--sigma",
    type=NON_NEGATIVE,
    help="Level of white noise in the file's own values, such as 25 for 8 bits. "
    "Estimated unless given.",
)
weights = option(
    "--weights", type=FILE, help="A model from `torchcurv train`, in place of --method."
)


VOLUME = (
    option(
        "--volume/--no-volume",
        default=None,
        help="Solve a stack along its Z axis too; by default, if its file names that axis.",
    ),
    option("--spacing", type=Spacing(), help="Of the voxels, in place of the file's."),
)


def method(*choices: str, default: bool = True) -> Callable[..., Any]:
    return option(
        "--method", type=click.Choice(choices), help=f"[default: {choices[0]}]" if default else None
    )


BATCH_OPTIONS = (
    click.argument("inputs", nargs=-1, required=True, metavar="INPUT..."),
    option("-o", "--output", type=PATH, required=True, help="A folder, or one image's file."),
    option(
        "--format",
        "suffix",
        type=click.Choice(SUFFIXES),
        help="Convert the files of an output folder; by default each keeps its format.",
    ),
    overwrite,
    option("--resume", is_flag=True, help="Skip inputs whose output exists."),
    option("--compare", is_flag=True, help="Also write OUTPUT.compare.png for each file."),
    option("--report", type=PATH, help="Append one JSON line for each file to this file."),
    device,
    option("--fused/--no-fused", default=None, help="Compile; by default only for long jobs."),
    option("--tile", type=click.IntRange(128), help="Longest side worked on at once."),
    option(
        "--max-pixels",
        type=click.IntRange(1),
        default=1 << 28,
        show_default=True,
        help="Refuse a file that declares more.",
    ),
    option("--nodata", type=float, help="A value that marks holes, which are then left alone."),
    option("--axes", help="Names of the files' axes where they are unclear, as ZYX or YXC."),
    option(
        "--alpha", type=click.Choice(("keep", "data")), help="Whether alpha is opacity or a band."
    ),
    option(
        "--palette",
        type=click.Choice(("values", "colours")),
        help="What is meant by a TIFF with a colour map.",
    ),
)


class Commands(click.Group):
    """Turns a user's mistake, a full disk or Ctrl-C into one line and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            say("interrupted; finished files are whole, and --resume goes on from here")
            sys.exit(130)
        except (ValueError, OSError, FloatingPointError, MemoryError) as error:
            say(f"error: {cause(error)}")
            sys.exit(1)


@click.group(cls=Commands, context_settings={"help_option_names": ("-h", "--help")})
@click.version_option(__version__, prog_name="torchcurv")
def main() -> None:
    """Curvature-regularised image restoration. An INPUT is a file, a folder or a glob."""


def task(name: str, summary: str, *options: Callable[..., Any]) -> None:
    """Add a subcommand whose own options are keywords of the task of that name."""

    def command(**arguments: Any) -> None:
        from ._batch import Settings, run_batch

        settings = Settings(**{key: arguments.pop(key) for key in Settings._fields})
        given = {key: value for key, value in arguments.items() if value is not None}
        sys.exit(run_batch(name.replace("-", "_"), given, settings))

    for decorate in reversed((*BATCH_OPTIONS[:2], *options, *BATCH_OPTIONS[2:])):
        command = decorate(command)
    main.command(name, help=summary)(command)


task(
    "denoise",
    "Remove the noise of a camera, a microscope or a scanner.",
    sigma,
    option("--strength", type=NON_NEGATIVE, help="Under 1 leaves some grain; over 1 smooths more."),
    option(
        "--repeat",
        type=click.Path(exists=True, path_type=Path),
        help="A second exposure to measure the noise from, or a folder of them by name.",
    ),
    option("--outliers", is_flag=True, help="First mend hot pixels, dead pixels, impulses."),
    *VOLUME,
    method(*DENOISERS),
    weights,
)
task(
    "denoise-poisson-gaussian",
    "Remove the photon and read noise of low-light images.",
    option("--peak", type=POSITIVE, help="Photons for each count. Estimated unless given."),
    sigma,
    *VOLUME,
    method("curvnet", "bcaf", "bca"),
    weights,
)
task(
    "despeckle",
    "Remove the speckle of OCT and ultrasound, linear or log-compressed.",
    option("--variance", type=POSITIVE, help="Of the speckle. Estimated unless given."),
    option("--logarithmic/--linear", default=None, help="The scans' scale. Detected unless given."),
    *VOLUME,
    method(*DENOISERS),
    weights,
)
task(
    "smooth-surface",
    "Smooth a height map, keeping ridges and peaks.",
    sigma,
    method("gaussian-curvature", "elastica", "tv"),
)
task(
    "inpaint",
    "Fill the pixels that a mask marks.",
    option(
        "--mask",
        "--missing",
        "mask",
        type=click.Path(exists=True, path_type=Path),
        required=True,
        help="An image that is non-zero where pixels are unknown, or a folder of them by name.",
    ),
    method("learned-curvature", "elastica", "tv"),
    weights,
)
task(
    "deblur",
    "Deconvolve images or volumes with a known point spread function.",
    option("--kernel", type=FILE, help="The PSF: an image, a stack, .npy or CSV."),
    option("--na", type=POSITIVE, help="In place of --kernel: a widefield objective's aperture."),
    option("--wavelength", type=POSITIVE, help="With --na: of the emitted light, in µm."),
    option("--index", type=POSITIVE, help="With --na: the immersion's refractive index."),
    sigma,
    option(
        "--likelihood",
        type=click.Choice(("auto", "gaussian", "poisson", "robust")),
        help="The kind of noise. Found unless given.",
    ),
    option("--strength", type=POSITIVE, help="Over 1 smooths more, and under 1 less."),
    option("--allow-negative", is_flag=True, help="Even if the input is nowhere negative."),
    *VOLUME,
    method("curvnet", "auto", "learned-curvature", "elastica", "tv", default=False),
    weights,
)
task(
    "segment",
    "Split into two phases, and write an 8-bit mask.",
    option("--a", type=NON_NEGATIVE, help="Weight of length. By default it follows the noise."),
    option("--b", type=NON_NEGATIVE, help="Weight of curvature; about 300 mends broken strokes."),
    option("--background/--no-background", default=None, help="Take out uneven light [default]."),
    option("--max-gap", type=click.IntRange(0), help="Widest gap that a large --b closes."),
    *VOLUME,
    method("splitting", "alpd", "alm", "bcd", default=False),
)


@main.command()
@option("-o", "--output", type=PATH, help="[default: torchcurv-demo.png]")
@overwrite
@device
def demo(output: Path | None, overwrite: bool, device: str) -> None:
    """Denoise and reconstruct a sample photograph, and draw a comparison."""
    from ._demo import run_demo

    run_demo(output, overwrite, device)


@main.command()
@click.argument("config", type=FILE)
@option("-o", "--output", type=PATH, required=True, help="The run's folder.")
@option("--data", type=PATH, help="A folder of clean images, in place of data.clean.")
@option("--resume", is_flag=True, help="Go on from the folder's checkpoint.")
@overwrite
@device
def train(**arguments: Any) -> None:
    """Learn a solver's parameters or a network, as the TOML file CONFIG says."""
    from ._train import run_training

    run_training(**arguments)
