"""NIfTI-1 and NIfTI-2, through nibabel. The header goes back as it came."""

import gzip
import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from . import _previews
from ._image import Reading, Refused, Stored, check_length, check_size

_PLAUSIBLE = 20  # A file that claims to be packed tighter than this is measured first.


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
        needed = volume.dataobj.offset + math.prod(volume.shape) * volume.get_data_dtype().itemsize
        if needed > _PLAUSIBLE * path.stat().st_size or not packed:
            check_length(needed, file.seek(0, os.SEEK_END))  # Unpacking to the end keeps nothing.
        array = np.array(volume.dataobj.get_unscaled()).T
    extensions = volume.header.extensions
    shown = [e for e in extensions if _previews.erased(e.content) != e.content]
    extensions[:] = [e for e in extensions if all(e is not other for other in shown)]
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
    metres = {"meter": 1.0, "mm": 1e-3, "micron": 1e-6}.get(volume.header.get_xyzt_units()[0])
    steps = tuple(step * (metres or 1) for step in steps)
    return Stored(
        samples,
        min(3, samples.shape[-1]),
        "rgb" if colours else "grey",
        "NIFTI",
        own={"kind": kind, "header": volume.header, "packed": packed},
        own_names=("the NIfTI header, with its place in the scanner",),
        # The standard says that RGB is not scaled.
        scaling=(1, 0) if colours else (float(volume.dataobj.slope), float(volume.dataobj.inter)),
        losses=(_previews.ERASED,) * bool(shown),
        stack=stack,
        array=layout,
        spacing=(steps[0], steps[1], steps[2]) if len(steps) == 3 and min(steps) > 0 else None,
        in_metres=metres is not None,
    )


def for_mask(own: dict[str, Any]) -> dict[str, Any]:
    header = own["header"].copy()
    header.set_data_dtype(np.uint8)
    header["cal_min"] = header["cal_max"] = 0
    return {**own, "header": header}


def _in_nifti_order(image: Stored) -> np.ndarray:
    """Channels, time, slices, rows and columns: NIfTI's own order, backwards."""
    samples, letters = image.samples[..., 0], image.stack
    if len(letters) != samples.ndim - 2 or not letters.strip("Q"):
        return samples
    for axis in "ZT":  # Unnamed axes take the places that are free.
        letters = letters if axis in letters else axis.join(letters.rsplit("Q", 1))
    for axis in "ZT" if "C" in letters else "Z":
        if axis not in letters:
            samples, letters = samples[None], axis + letters
    order = sorted(range(len(letters)), key=lambda k: "QCTZ".index(letters[k]))
    return samples.transpose(*order, -2, -1)


def _placed(array: np.ndarray, affine: np.ndarray) -> tuple[Any, list[str]]:
    """A volume at its place in the scanner, and a warning if some readers will misplace it."""
    import nibabel

    if np.isnan(affine).any():
        raise ValueError(
            "its slices do not lie on one even grid, so NIfTI would misplace them; "
            "keep DICOM, or use .tif or .npy"
        )
    volume = nibabel.Nifti1Image(np.atleast_3d(array), affine, dtype=array.dtype)
    volume.set_sform(affine, "scanner")
    volume.set_qform(affine, "scanner", update_affine=False)
    volume.header.set_xyzt_units("mm")
    is_sheared = not np.allclose(volume.get_qform(), affine, atol=0.01)
    note = "its gantry was tilted; the sform holds that shear, but some readers ignore it"
    return volume, [note] * is_sheared


def write(file: BinaryIO, image: Stored) -> list[str]:
    import nibabel

    own, samples, notes = image.own, image.samples, list[str]()
    if "header" in own and own["header"].get_data_dtype().names:
        array = np.ascontiguousarray(samples).view(own["header"].get_data_dtype())[..., 0].T
    elif samples.shape[-1] > 1 or samples.dtype.name in ("bool", "float16"):
        raise ValueError("a new NIfTI file takes one channel of ordinary numbers; use .tif or .npy")
    else:
        array = (samples[..., 0] if "header" in own else _in_nifti_order(image)).T
    if "header" in own:
        volume = own["kind"](array, None, own["header"])
    elif image.affine is not None:
        volume, notes = _placed(array, image.affine)
    else:
        steps = np.array(image.spacing or (1, 1, 1))[::-1]
        unit, size = ("micron", 1e-6) if steps.min() < 1e-5 else ("mm", 1e-3)
        steps = steps / (size if image.in_metres else steps.min())
        volume = nibabel.Nifti1Image(array, np.diag([*steps, 1]), dtype=array.dtype)
        volume.header.set_xyzt_units(unit if image.in_metres else None)
    volume.header.set_slope_inter(*image.scaling)
    if own.get("packed"):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as stream:
            volume.to_stream(stream)
    else:
        volume.to_stream(file)
    return notes
