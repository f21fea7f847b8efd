"""NumPy arrays. A last axis of up to four is channels; all other leading axes are a stack."""

import math
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ._image import Reading, Refused, Stored, check_length, check_size


def read(path: Path, reading: Reading) -> Stored:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
    if dtype.kind not in "biuf" or len(shape) < 2:
        raise Refused(f"it holds {dtype} of shape {shape}, not an image of real numbers")
    has_channels = len(shape) > 2 and shape[-1] <= 4
    check_size(shape[:-1] if has_channels else shape, 1, reading.limit)
    check_length(math.prod(shape) * dtype.itemsize, path.stat().st_size)
    array = np.load(path, allow_pickle=False)
    samples = array if has_channels else array[..., None]
    count = samples.shape[-1]
    stack = "Q" * (samples.ndim - 3)
    return Stored(
        samples,
        count,
        "rgb" if count == 3 else "grey",
        "NPY",
        own={"axis": has_channels},
        stack=stack,
        array=(shape, stack + "YX" + "S" * has_channels, False),
    )


def write(file: BinaryIO, image: Stored) -> None:
    keep = image.own.get("axis") or image.samples.shape[-1] > 1
    np.save(file, image.samples if keep else image.samples[..., 0], allow_pickle=False)
