"""The tags that mark a DICOM file as derived, and the removal of those that showed its source."""

import uuid
from pathlib import Path
from typing import Any, NamedTuple

from ... import __version__
from .. import _previews

_PROCESS = uuid.uuid4().hex
_ICONS, _PIXELS = 0x00880200, (0x7FE00008, 0x7FE00009, 0x7FE00010)
_ITEM, _PIXEL_DATA = b"\xfe\xff\x00\xe0", b"\xe0\x7f\x10\x00"  # Those tags as bytes.
_DERIVATIONS = {"segment": ("113076", "DCM", "Segmentation")}
_SOURCE = "121322", "DCM", "Source image for image processing operation"


class Origin(NamedTuple):
    """What was done. Results with the same origin and source series form one new series."""

    description: str
    run: str

    @classmethod
    def of_this_process(cls, folder: Path) -> "Origin":
        """So that slices which are written one by one, to one folder, stay one series."""
        return cls("processed", f"{_PROCESS} {folder.absolute()}")


def item(**tags: Any) -> Any:
    import pydicom

    made: Any = pydicom.Dataset()
    made.update(tags)
    return made


def erase_icons(tags: Any) -> bool:
    """Remove every picture from a data set without its own pixels, and say whether it had any.

    Only sequences are parsed, so that a maker's faulty element can still be copied as it is.
    """
    found = False
    for tag in list(tags.keys()):
        element = tags.get_item(tag)
        is_items = isinstance(element.value, bytes) and element.value.startswith(_ITEM)
        element = tags[tag] if is_items or element.VR == "SQ" else element
        if element.VR == "SQ":
            is_picture = tag == _ICONS or any(p in part for part in element.value for p in _PIXELS)
            found |= sum(map(erase_icons, element.value)) > 0
        else:  # A private sequence whose type the file does not state stays bytes.
            data = element.value if tag.is_private and isinstance(element.value, bytes) else b""
            is_picture = (is_items and _PIXEL_DATA in data) or _previews.erased(data) != data
        if is_picture:
            del tags[tag]
            found = True
    return found


def _code(value: str, scheme: str, meaning: str) -> list[Any]:
    return [item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def _derived(values: Any) -> list[str]:
    rest = [] if isinstance(values, str) else list(values or ())[1:]
    return ["DERIVED", *(rest or ["SECONDARY"])]


def _mark_frames(tags: Any, source: dict[str, Any], task: str, said: str) -> None:
    """An enhanced file names its source in the Derivation Image group, and again as evidence."""
    each, shared = (tags.get(f"{k}FunctionalGroupsSequence") or [] for k in ("PerFrame", "Shared"))
    for groups in (*each, *shared):
        groups.pop("DerivationImageSequence", None)
        for name in groups.dir("FrameTypeSequence"):
            for kind in groups[name].value:
                kind.FrameType = _derived(kind.get("FrameType"))
    code = _DERIVATIONS.get(task, (task.upper()[:16], "99TORCHCURV", task))
    for number, groups in enumerate(each or shared, 1):
        frame = {"ReferencedFrameNumber": number} if each else {}
        image = item(**source, **frame, PurposeOfReferenceCodeSequence=_code(*_SOURCE))
        groups.DerivationImageSequence = [
            item(
                DerivationDescription=said,
                DerivationCodeSequence=_code(*code),
                SourceImageSequence=[image],
            )
        ]
    if each or shared:
        series = item(
            SeriesInstanceUID=tags.get("SeriesInstanceUID"), ReferencedSOPSequence=[item(**source)]
        )
        tags.SourceImageEvidenceSequence = [
            item(StudyInstanceUID=tags.get("StudyInstanceUID"), ReferencedSeriesSequence=[series])
        ]


def mark_as_derived(tags: Any, origin: Origin) -> None:
    from pydicom.uid import generate_uid

    task, said = origin.description.split(",")[0], f"torchcurv {__version__}: {origin.description}"
    source = {f"ReferencedSOP{k}UID": tags.get(f"SOP{k}UID") for k in ("Class", "Instance")}
    _mark_frames(tags, source, task, said)
    tags.SourceImageSequence = [item(**source)]
    tags.SOPInstanceUID = tags.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
    series = uuid.uuid5(uuid.NAMESPACE_OID, f"{tags.get('SeriesInstanceUID')} {origin}").int
    tags.SeriesInstanceUID = f"2.25.{series}"
    # The number ends as its source's does, and its thousands tell one result from another.
    number = tags.get("SeriesNumber")
    number = number if isinstance(number, int) else 0
    tags.SeriesNumber = (number + 1000 * (1 + series % 999)) % 2**31
    label = f"(torchcurv {task})"
    tags.SeriesDescription = (
        f"{str(tags.get('SeriesDescription') or '')[: 63 - len(label)]} {label}".strip()
    )
    earlier = tags.get("DerivationDescription")
    tags.DerivationDescription = (f"{earlier}; {said}" if earlier else said)[-1024:]
    tags.ImageType = _derived(tags.get("ImageType"))
