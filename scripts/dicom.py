"""Synthetic DICOM data sets, for the benchmark and the tests."""

from typing import Any

import numpy as np
import pydicom
from pydicom import uid


def item(**tags: Any) -> pydicom.Dataset:
    made = pydicom.Dataset()
    made.update(tags)
    return made


def dataset(samples: np.ndarray, **tags: Any) -> pydicom.Dataset:
    """A CT slice, or several frames; with ``SamplesPerPixel=3``, the last axis is the colours."""
    shape, bits = samples.shape[: -1 if "SamplesPerPixel" in tags else None], 8 * samples.itemsize
    made = pydicom.Dataset()
    made.file_meta = pydicom.dataset.FileMetaDataset()
    made.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    made.SOPClassUID, made.SOPInstanceUID = uid.CTImageStorage, uid.generate_uid(None)
    made.SeriesInstanceUID, made.PatientName, made.Modality = "2.25.1", "Doe^J", "CT"
    made.ImageType, made.PhotometricInterpretation = ["ORIGINAL", "PRIMARY", "AXIAL"], "MONOCHROME2"
    made.ImagePositionPatient, made.ImageOrientationPatient = [0, 0, 0], [1, 0, 0, 0, 1, 0]
    made.PixelSpacing, made.RescaleSlope, made.RescaleIntercept = [0.5, 0.6], 1, -1024
    (made.Rows, made.Columns), made.SamplesPerPixel, made.PlanarConfiguration = shape[-2:], 1, 0
    made.BitsAllocated, made.BitsStored, made.HighBit = bits, bits, bits - 1
    made.PixelRepresentation, made.PixelData = int(samples.dtype.kind == "i"), samples.tobytes()
    if len(shape) == 3:
        made.NumberOfFrames = shape[0]
    made.update(tags)
    if made.SamplesPerPixel == 1:
        del made.PlanarConfiguration
    return made
