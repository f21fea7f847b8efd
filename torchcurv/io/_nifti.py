"""NIfTI-1 and NIfTI-2, through nibabel. The header goes back as it came."""

import gzip
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ._image import Reading, Refused, Stored, check_size


def read(path: Path, reading: Reading) -> Stored:
    import nibabel

    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if packed else open
    with opener(path, "rb") as file:
        kind = nibabel.Nifti2Image if file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
        file.seek(0)
        volume: Any = kind.from_stream(file)
        if sum(side > 1 for side in volume.shape[:3]) < 2:
            raise Refused(f"it holds an array of shape {volume.shape}, not an image or a volume")
        check_size(volume.shape, 1, reading.limit)
        array = np.array(volume.dataobj.get_unscaled()).T
    colours = array.dtype.names or ()
    samples = np.stack([array[name] for name in colours], -1) if colours else array[..., None]
    steps = tuple(abs(float(step)) for step in volume.header.get_zooms()[2::-1])
    stack, layout = "QQQTZ"[7 - array.ndim :], None
    if 1 in array.shape[-2:]:  # A single sagittal or coronal slice.
        order = "YXZ" if array.shape[-1] == 1 else "YZX"
        layout = (
            samples.shape[: None if colours else -1],
            stack[:-1] + order + "S" * bool(colours),
            False,
        )
        steps = tuple(steps[order.index(axis)] for axis in "ZYX")
    return Stored(
        samples,
        min(3, samples.shape[-1]),
        "rgb" if colours else "grey",
        "NIFTI",
        own={"kind": kind, "header": volume.header, "packed": packed},
        own_names=("the NIfTI header, with its place in the scanner",),
        scaling=(float(volume.dataobj.slope), float(volume.dataobj.inter)),
        stack=stack,
        array=layout,
        spacing=(steps[0], steps[1], steps[2]) if len(steps) == 3 and min(steps) > 0 else None,
    )


def for_mask(own: dict[str, Any]) -> dict[str, Any]:
    header = own["header"].copy()
    header.set_data_dtype(np.uint8)
    header["cal_min"] = header["cal_max"] = 0
    return {**own, "header": header}


def write(file: BinaryIO, image: Stored) -> None:
    import nibabel

    own, samples = image.own, image.samples
    if "header" in own and own["header"].get_data_dtype().names:
        array = np.ascontiguousarray(samples).view(own["header"].get_data_dtype())[..., 0].T
    elif samples.shape[-1] > 1 or samples.dtype.name in ("bool", "float16"):
        raise ValueError("a new NIfTI file takes one channel of ordinary numbers; use .tif or .npy")
    else:
        array = samples[..., 0].T
    if "header" in own:
        volume = own["kind"](array, None, own["header"])
        volume.header.set_slope_inter(*image.scaling)
    else:
        steps = np.array(image.spacing or (1, 1, 1))[::-1]
        volume = nibabel.Nifti1Image(array, np.diag([*steps / steps.min(), 1]), dtype=array.dtype)
    if not own.get("packed"):
        return volume.to_stream(file)
    with gzip.GzipFile("", "wb", 3, file, mtime=0) as stream:
        volume.to_stream(stream)
