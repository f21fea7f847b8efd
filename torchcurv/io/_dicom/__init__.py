"""DICOM, through pydicom. A series of files is read as one volume, and written back file by file.

No message here quotes a tag's value or an error of pydicom's, since either may name a patient.
"""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._image import Reading, Refused, Stored, check_size
from .frames import are_alike, arranged, frame_count, group_of, header_of, is_mosaic, why_no_image
from .pixels import decoded, meaning_of, padding_of, stored_range


class Source(NamedTuple):
    """One of the files that an image came from."""

    name: str
    tags: Any
    """Its data set, without the pixels."""
    places: np.ndarray
    """Of each of its frames, in the flattened stack."""
    overlays: np.ndarray | None
    """Those that old files keep in the samples' unused bits."""


@contextlib.contextmanager
def _discreetly(name: str = "") -> Iterator[None]:
    """``name`` is that of a file in a series."""
    prefix = f"in {name} of its series, " * bool(name)
    try:
        yield
    except Refused as error:
        raise Refused(f"{prefix}{error}") from None
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:  # pydicom fails on damaged files in too many ways to list.
        raise Refused(
            f"{prefix}it is a corrupt or truncated DICOM file ({type(error).__name__})"
        ) from None


def read(path: Path, reading: Reading, others: Sequence[Path] = ()) -> Stored:
    """``others`` are the further files of its series, in any order."""
    paths, headers = (path, *others), []
    for file in paths:
        with _discreetly(file.name * bool(others)):
            headers.append(header_of(file))
            if reason := why_no_image(headers[-1]):
                raise Refused(f"it is {reason}, and not an image")
            if is_mosaic(headers[-1]):
                raise Refused(
                    "it is a Siemens mosaic, a whole volume tiled into one picture; "
                    "unpack it to NIfTI first, as dcm2niix does"
                )
    with _discreetly():
        first, counts = headers[0], [frame_count(tags) for tags in headers]
        check_size((sum(counts), first.Rows, first.Columns), first.SamplesPerPixel, reading.limit)
        order, stack, spacing, affine, doubts = arranged(headers)
    places = np.split(np.argsort(order, None), np.cumsum(counts)[:-1])

    samples: Any = np.empty(0)
    sources, meanings, valid = [], [], None
    for file, where in zip(paths, places, strict=True):
        with _discreetly(file.name * bool(others)):
            tags, frames, overlays = decoded(file)
            if not samples.size:
                samples = np.empty((sum(counts), *frames.shape[1:]), frames.dtype)
            samples[where] = frames
            if (padding := padding_of(tags, frames)) is not None and padding.any():
                valid = np.ones(samples.shape, bool) if valid is None else valid
                valid[where] = ~padding
            meanings += [meaning_of(tags, k) for k in range(len(where))]
        sources.append(Source(file.name, tags, where, overlays))
    meanings = [meanings[k] for k in order.ravel()]

    # One linear rescale serves the whole stack as it is. Anything else is worked out in floats.
    is_alike = all(m.table is None and m[:2] == meanings[0][:2] for m in meanings)
    top = None if is_alike or samples.dtype.kind == "f" else int(np.iinfo(samples.dtype).max)
    own: dict[str, Any] = {"sources": sources, "meanings": None if is_alike else meanings}
    own["padded"] = None if valid is None else samples
    if white_is_zero := first.PhotometricInterpretation == "MONOCHROME1" and "BitsStored" in first:
        own["range"] = tuple(meanings[0].values(np.array(stored_range(first))).tolist())
    if not is_alike:
        raw, samples = samples, np.empty(samples.shape, np.result_type(samples.dtype, np.float32))
        for k, meaning in enumerate(meanings):
            samples[k] = meaning.values(raw[k])
    shape = (*order.shape, *samples.shape[1:])
    return Stored(
        samples.reshape(shape),
        shape[-1],
        "rgb" if shape[-1] == 3 else "grey",
        "DICOM",
        own=own,
        own_names=("the DICOM tags",),
        doubts=doubts,
        top=top,
        scaling=meanings[0][:2] if is_alike else (1.0, 0.0),
        valid=None if valid is None else valid.reshape(shape),
        white_is_zero=white_is_zero,
        affine=affine,
        stack=stack,
        spacing=spacing,
        in_metres=spacing is not None,
    )


def shows_patient_data(image: Stored) -> bool:
    """Whether the file says that text in its pixels identifies the patient."""
    sources = image.own["sources"] if image.format == "DICOM" else ()
    return any(source.tags.get("BurnedInAnnotation") == "YES" for source in sources)


def for_mask(own: dict[str, Any]) -> dict[str, Any]:
    return {"sources": own["sources"], "is_mask": True}


def sorted_out(paths: Sequence[Path]) -> tuple[list[list[Path]], dict[Path, str]]:
    """These DICOM files as the groups that can be stacked, and what those that are no image are.

    A file whose header cannot be read stands alone, and fails when its turn comes.
    """
    groups: dict[Any, list[Path]] = {}
    others, planes = {}, dict[Any, list[np.ndarray]]()
    for path in paths:
        key = None
        with contextlib.suppress(Refused, OSError), _discreetly():
            tags = header_of(path)
            if reason := why_no_image(tags):
                others[path] = reason
                continue
            if (found := group_of(tags)) is not None:
                series, plane = (path.parent, found[0]), found[1]
                known = planes.setdefault(series, [])
                index = next((k for k, p in enumerate(known) if are_alike(p, plane)), len(known))
                known += [plane] * (index == len(known))
                key = series, index
        groups.setdefault(key or path, []).append(path)
    return list(groups.values()), others
