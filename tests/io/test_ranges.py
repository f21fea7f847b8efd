"""Whatever values a task returns, a file gives them back, or the write fails and leaves nothing."""

import os
import warnings
from pathlib import Path

import cv2
import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import rasterio
import SimpleITK
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter

import torchcurv as tc
from scripts.dicom import dataset, item
from tests.helpers import command

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
SHAPE = 16, 24
PET, MR = pydicom.uid.PositronEmissionTomographyImageStorage, pydicom.uid.MRImageStorage


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def by_itk(name):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(name)).squeeze().astype(float)


def by_gdal(name):
    with rasterio.open(name) as file:
        return file.read(1)


def written(name, counts, like, unit):
    """The warnings, or None if the write was refused."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            tc.io.write(name, torch.from_numpy(counts / unit), like=like)
        except ValueError as error:
            assert ".tif" in str(error) and not [n for n in os.listdir() if n[0] in "b."]
            return None
    return " ".join(str(warning.message) for warning in caught)


def results(unit):
    """From a fraction of a count to far beyond the type, of either sign, some with one peak."""
    random = np.random.default_rng(0)
    for _ in range(25):
        size = random.choice([0.3, 30, unit / 3, unit, 5 * unit, 1e4 * unit])
        counts = size * (random.random(SHAPE) - random.choice([0, 0, 0.02, 0.5, 1, -3]))
        counts[3, 4] *= random.choice([1, 1, 4])
        yield counts


def dicom(dtype, drop=(), **tags):
    made = dataset(np.ones(SHAPE, dtype), **tags)
    for name in drop:
        delattr(made, name)
    return made


def padded():
    made = dicom("u2", BitsStored=12, HighBit=11)
    (
        made.add_new("PixelPaddingValue", "US", 3000),
        made.add_new("PixelPaddingRangeLimit", "US", 4095),
    )
    return made


UNSCALED = "RescaleSlope", "RescaleIntercept"
DICOMS = {
    "signed": lambda: dicom("i2"),
    "12 bits, padded": padded,
    "8 bits": lambda: dicom("u1", RescaleSlope=2.5),
    "PET": lambda: dicom(
        "i2", SOPClassUID=PET, Modality="PT", RescaleSlope=0.37, RescaleIntercept=0
    ),
    "MONOCHROME1": lambda: dicom("u2", PhotometricInterpretation="MONOCHROME1"),
    "MR": lambda: dicom("u2", UNSCALED, SOPClassUID=MR, Modality="MR"),
    "dose": lambda: dicom(
        "u4", UNSCALED, SOPClassUID=pydicom.uid.RTDoseStorage, DoseGridScaling=2e-8
    ),
}


@pytest.mark.parametrize("kind", DICOMS)
def test_dicom_gets_a_slope_that_holds_the_result(kind):
    (old := DICOMS[kind]()).save_as("a.dcm", enforce_file_format=True)
    like, unit = tc.io.read("a.dcm"), np.iinfo(old.pixel_array.dtype).max
    for counts in results(unit):
        if (said := written("b.dcm", counts, like, unit)) is None:
            assert kind == "dose" and counts.min() < 0
            continue
        new = pydicom.dcmread("b.dcm")
        step = float(new.get("DoseGridScaling") or new.get("RescaleSlope", 1))
        found = new.pixel_array * step + float(new.get("RescaleIntercept", 0))
        if "clipped" in said:
            assert kind in ("MR", "dose") and -counts[counts < 0].sum() < 0.01 * abs(counts).sum()
            counts = counts.clip(0)
        assert abs(found - counts).max() <= step and step <= max(
            2.5, abs(counts + 1024).max() / 100
        )
        assert (
            abs((found - counts).sum())
            <= 0.011 * abs(counts - float(old.get("RescaleIntercept", 0))).sum()
        )
        if kind not in ("MONOCHROME1", "dose") and abs(counts).max() < 2**31:
            assert abs(by_itk("b.dcm") - counts).max() <= step
        assert not tc.io.read("b.dcm").pixels.isnan().any()
        os.remove("b.dcm")


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "f4"])
@pytest.mark.parametrize("scaling", [(1, 0), (0.25, -100), (-2, 0)])
def test_nifti_gets_a_slope_that_holds_the_result(dtype, scaling):
    volume = nibabel.Nifti1Image(np.ones(SHAPE[::-1], dtype), np.eye(4))
    volume.header.set_slope_inter(*scaling)
    nibabel.save(volume, "a.nii")
    like, unit = tc.io.read("a.nii"), 1 if dtype == "f4" else np.iinfo(dtype).max
    for counts in results(unit):
        counts[0, 0] *= counts.min() > 0  # A masked background.
        assert written("b.nii", counts, like, unit) is not None
        new = nibabel.load("b.nii", mmap=False)
        step = 1e-4 if dtype == "f4" else abs(new.dataobj.slope)
        assert new.get_data_dtype() == dtype and step <= max(2, abs(counts).max() / 100)
        assert abs(by_itk("b.nii") - counts).max() <= step + 3e-7 * abs(counts).max()
        assert counts[0, 0] or dtype == "i4" or scaling[1] or by_itk("b.nii")[0, 0] == 0
        os.remove("b.nii")


READERS = {"tif": by_gdal, "npy": np.load, "avif": imagecodecs.imread}
READERS |= dict.fromkeys(("png", "pgm", "jp2", "pfm"), lambda name: cv2.imread(name, -1))
READERS |= dict.fromkeys(
    ("bmp", "gif", "webp"), lambda name: np.array(Image.open(name).convert("L"))
)
READERS["jpg"] = READERS["bmp"]
FORMS = [
    (suffix, dtype)
    for suffix in ("tif", "npy")
    for dtype in ("u1", "i1", "u2", "i2", "i4", "f2", "f4")
]
FORMS += [(suffix, "u2") for suffix in ("png", "pgm", "jp2")] + [("pfm", "f4")]
FORMS += [(suffix, "u1") for suffix in ("png", "pgm", "jp2", "bmp", "gif", "webp", "avif", "jpg")]


@pytest.mark.parametrize(("suffix", "dtype"), FORMS)
def test_every_other_format(suffix, dtype):
    data, name = np.random.default_rng(0).integers(0, 99, SHAPE).astype(dtype), f"a.{suffix}"
    if suffix in ("tif", "npy", "avif"):
        options = {
            "tif": {"compression": "zlib", "predictor": dtype[0] != "f"},
            "avif": {"level": 100},
        }
        {"npy": np.save, "tif": tifffile.imwrite, "avif": imagecodecs.imwrite}[suffix](
            name, data, **options.get(suffix, {})
        )
    elif dtype == "u1":
        Image.fromarray(data).save(name, lossless=True, quality=100)
    else:
        cv2.imwrite(name, data) if suffix != "jp2" else Image.fromarray(data).save(name)
    like, is_float = tc.io.read(name), dtype[0] == "f"
    unit = 1 if is_float else np.iinfo(dtype).max
    for counts in results(unit):
        counts = 10 * counts if is_float else counts
        planes = np.stack([counts] * len(like.pixels))
        if (said := written(f"b.{suffix}", planes, like, unit)) is None:
            assert dtype == "u2" and suffix not in ("tif", "npy")
            assert counts.min() < 0 or counts.max() > unit
            continue
        found = READERS[suffix](f"b.{suffix}").squeeze()
        if found.dtype.kind == "f":
            assert is_float or "float" in said
            np.testing.assert_allclose(
                found, counts, rtol=1e-3 if dtype == "f2" else 1e-6, atol=1e-7
            )
        else:
            held = counts.clip(np.iinfo(dtype).min, unit)
            assert abs(found - held).max() <= (2 if suffix == "jpg" else 0.51)
            if dtype != "u1" and abs(held - counts).max() >= 1:
                assert "clipped" in said and abs(held - counts).sum() < 0.02 * abs(counts).sum()
            if suffix in ("tif", "npy"):
                assert abs((found - held).sum()) <= 0.02 * abs(held).sum()
        os.remove(f"b.{suffix}")


def test_a_deblurred_lesion_keeps_its_uptake():
    lesion = 1000 + 20000.0 * (np.hypot(*np.mgrid[-16:16, -14:18]) < 3)
    seen = gaussian_filter(lesion, 2) + np.random.default_rng(0).normal(0, 30, lesion.shape)
    slope = float(f"{seen.max() / 32760:.6g}")
    samples = np.rint(seen / slope).astype("i2")
    mapping = item(RealWorldValueSlope=2 * slope, RealWorldValueIntercept=0.0)
    tags = {
        "RescaleSlope": slope,
        "RescaleIntercept": 0,
        "RealWorldValueMappingSequence": [mapping],
    }
    dataset(samples, SOPClassUID=PET, **tags).save_as("a.dcm", enforce_file_format=True)
    tifffile.imwrite("a.ome.tif", samples, metadata={"axes": "YX", "SignificantBits": 15})
    np.save("a.npy", samples * slope), np.save("psf.npy", gaussian_filter(np.pad([[1.0]], 7), 2))
    command(
        "deblur",
        "a.dcm",
        "a.npy",
        "a.ome.tif",
        "--kernel",
        "psf.npy",
        "--method",
        "tv",
        "-o",
        "out",
    )
    expected, new = np.load("out/a.npy"), pydicom.dcmread("out/a.dcm")
    assert expected.max() > 1.3 * seen.max() and new.RescaleIntercept == 0
    mapped = new.pixel_array * new.RealWorldValueMappingSequence[0].RealWorldValueSlope / 2
    for found in (by_itk("out/a.dcm"), mapped, slope * by_gdal("out/a.ome.tif")):
        assert abs(found - expected).max() < 0.005 * expected.max()
    assert b'Type="float"' in Path("out/a.ome.tif").read_bytes()


def test_a_series_keeps_one_rescale_and_a_modality_table_gives_way_to_one():
    os.mkdir("in")
    for z in range(3):
        dicom("i2", ImagePositionPatient=[0, 0, z]).save_as(f"in/{z}", enforce_file_format=True)
    counts = np.ones((3, 1, *SHAPE)) * np.reshape([100, 200, 90_000], (3, 1, 1, 1))
    written("b", counts, tc.io.read("in"), 32767)
    assert len({pydicom.dcmread(f"b/{z}").RescaleSlope for z in range(3)}) == 1
    assert abs(np.stack([by_itk(f"b/{z}") for z in range(3)]) - counts[:, 0]).max() < 2

    table = item()
    table.add_new("LUTDescriptor", "US", [3, 0, 16]), table.add_new("LUTData", "US", [5, 50, 500])
    dicom("u2", UNSCALED, ModalityLUTSequence=[table]).save_as("a.dcm", enforce_file_format=True)
    written("c.dcm", np.full(SHAPE, 900.0), tc.io.read("a.dcm"), 65535)
    assert (by_itk("c.dcm") == 900).all()


@pytest.mark.parametrize("suffix", ["png", "jpg", "jp2", "pgm"])
def test_a_conversion_that_cannot_hold_the_values_is_refused(suffix):
    samples = np.where(np.eye(*SHAPE), 24, 1024).astype("u2")
    dataset(samples).save_as("ct.dcm", enforce_file_format=True)
    np.save("counts.npy", samples.astype("f4"))
    tifffile.imwrite("dark.tif", samples)
    for name in ("ct.dcm", "counts.npy", *["dark.tif"] * (suffix == "jpg")):
        with pytest.raises(ValueError, match=r"use \.tif, \.npy or \.nii"):
            tc.io.write(f"b.{suffix}", tc.io.read(name))
    assert not os.path.exists(f"b.{suffix}")


def test_a_display_convention_does_not_change_a_result():
    random = np.random.default_rng(0)
    counts = 40 * random.poisson(np.pad(np.full((20, 20), 30), 6, constant_values=2)).astype("u2")
    tags = {"RescaleIntercept": 0, "PhotometricInterpretation": "MONOCHROME1"}
    dataset(counts, **tags).save_as("a.dcm", enforce_file_format=True)
    tifffile.imwrite("a.tif", counts, photometric="miniswhite"), np.save("a.npy", counts)
    command("denoise-poisson-gaussian", "a.dcm", "a.tif", "a.npy", "-o", "out")
    expected, new = np.load("out/a.npy").astype(int), pydicom.dcmread("out/a.dcm")
    assert new.PhotometricInterpretation == "MONOCHROME1"
    assert tifffile.TiffFile("out/a.tif").pages.first.photometric.name == "MINISWHITE"
    for found in (new.pixel_array, by_gdal("out/a.tif")):
        assert abs(found - expected).max() <= 1
