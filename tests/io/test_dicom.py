"""DICOM files and series, checked with pydicom and with SimpleITK as a second reader."""

from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
import torch
from pydicom import uid
from pydicom.encaps import encapsulate

import torchcurv as tc
from scripts import scenes
from scripts.dicom import dataset, item
from tests.helpers import command

RANDOM = np.random.default_rng(0)
SCAN = (1000 + 200 * scenes.shapes(40).numpy() + RANDOM.normal(0, 20, (40, 40))).astype("i2")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, tags):
    Path(name).parent.mkdir(exist_ok=True)
    tags.save_as(name, enforce_file_format=True)
    return name


def values(name):
    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(str(name))).squeeze()


def series(folder, depths, number=1, **tags):
    """Names and instance numbers say nothing of the order, and each slice has its own rescale."""
    for k in RANDOM.permutation(len(depths)):
        own = {"ImagePositionPatient": [0, 0, depths[k]], "SeriesInstanceUID": f"2.25.{number}"}
        own |= {"RescaleSlope": 1 + k, "InstanceNumber": int(RANDOM.integers(99))} | tags
        save(f"{folder}/{number}x{RANDOM.integers(10**6)}", dataset(SCAN, **own))


def test_a_result_keeps_units_and_padding_and_says_that_it_is_derived():
    padded = np.where(np.arange(40) < 5, -2000, SCAN).astype("i2")
    tags = dataset(padded, BitsStored=12, HighBit=11, LossyImageCompression="01")
    tags.add_new("PixelPaddingValue", "SS", -2000)
    tags.add_new("LargestImagePixelValue", "SS", int(SCAN.max()))
    tags.add_new(0x60003000, "OW", b"\x05\x07" * 100)
    tags.preamble = b"II*\0".ljust(128, b"\0")
    pixels = tc.io.read(save("in/IM0001", tags)).pixels[0] * 32767
    assert pixels[:, :5].isnan().all()
    np.testing.assert_allclose(pixels[:, 5:], SCAN[:, 5:] - 1024, atol=0.01)
    said = command("denoise", "in", "-o", "out", "--sigma", 20, "--report", "r.jsonl", "--compare")
    assert "Doe" not in said + Path("r.jsonl").read_text("utf-8")
    new, result = pydicom.dcmread("out/IM0001"), values("out/IM0001")
    assert (new.pixel_array[:, :5] == -2000).all() and new[0x60003000].value == b"\x05\x07" * 100
    assert (result - (200 * scenes.shapes(40).numpy() - 24))[:, 5:].std() < 10
    assert list(new.ImageType) == ["DERIVED", "PRIMARY", "AXIAL"]
    assert "denoise, sigma=20" in new.DerivationDescription
    assert new.SourceImageSequence[0].ReferencedSOPInstanceUID == tags.SOPInstanceUID
    assert new.file_meta.MediaStorageSOPInstanceUID == new.SOPInstanceUID
    changed = {e.keyword for e in tags if e.tag not in new or new[e.tag].value != e.value}
    expected = "ImageType SOPInstanceUID SeriesInstanceUID LargestImagePixelValue PixelData"
    assert new.SeriesDescription == "(torchcurv denoise)" and new.SeriesNumber >= 1000
    assert changed == set(expected.split()) and not any(new.preamble)


def test_results_stay_within_the_stored_bits_and_off_the_padding():
    tags = dataset(SCAN.astype("u2"), BitsStored=11, HighBit=10, RescaleIntercept=0)
    tags.add_new("PixelPaddingValue", "US", 0)
    image = tc.io.read(save("a.dcm", tags))
    with pytest.warns(UserWarning, match="new rescale"):
        tc.io.write("b.dcm", torch.linspace(-1, 1, 40).expand(40, 40), like=image)
    samples = pydicom.dcmread("b.dcm").pixel_array
    assert 0 < samples.min() < 20 and 2027 < samples.max() < 2048
    assert abs(values("b.dcm") - np.linspace(-65535, 65535, 40)).max() < 65535 / 2000


def test_overlays_in_the_unused_bits_are_no_pixels_and_stay():
    marks = (np.eye(40) * 2**14).astype("u2")
    tags = dataset(SCAN.astype("u2") | marks, BitsStored=12, HighBit=11, RescaleIntercept=0)
    tags.add_new(0x60000100, "US", 16)
    image = tc.io.read(save("a.dcm", tags))
    np.testing.assert_allclose(image.pixels[0] * 65535, SCAN, atol=0.01)
    tc.io.write("b.dcm", 0 * image.pixels, like=image)
    assert pydicom.dcmread("b.dcm").PixelData == marks.tobytes()


CODECS = {
    uid.JPEGLosslessSV1: lambda x: imagecodecs.jpeg8_encode(x, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda x: imagecodecs.jpeg2k_encode(
        x, codecformat="j2k", reversible=True
    ),
}


@pytest.mark.parametrize("syntax", [*CODECS, uid.RLELossless, uid.ImplicitVRLittleEndian])
def test_each_lossless_coding_of_signed_frames(syntax):
    frames = np.stack((SCAN - 1100, -SCAN))
    tags = dataset(frames, RescaleIntercept=0)
    if syntax == uid.RLELossless:
        tags.compress(syntax, encoding_plugin="pydicom")
    elif syntax in CODECS:
        tags.PixelData = encapsulate([bytes(CODECS[syntax](x.view("u2"))) for x in frames])
    tags.file_meta.TransferSyntaxUID = syntax
    image = tc.io.read(save("a.dcm", tags))
    np.testing.assert_allclose(image.pixels[:, 0] * 32767, frames, atol=0.01)
    tc.io.write("b.dcm", image)
    assert (pydicom.dcmread("b.dcm").pixel_array == frames).all()


def test_lossy_ybr_becomes_rgb_with_a_record_of_its_loss():
    colours = (255 * scenes.portrait(True)[:, 60:100, 100:140].permute(1, 2, 0)).byte().numpy()
    tags = dataset(colours, SamplesPerPixel=3, PhotometricInterpretation="YBR_FULL_422")
    tags.PixelData = encapsulate([imagecodecs.jpeg8_encode(np.ascontiguousarray(colours), 98)])
    tags.file_meta.TransferSyntaxUID = uid.JPEGBaseline8Bit
    tc.io.write("b.dcm", tc.io.read(save("a.dcm", tags)))
    new = pydicom.dcmread("b.dcm")
    assert (new.PhotometricInterpretation, new.LossyImageCompression) == ("RGB", "01")
    assert abs(new.pixel_array.astype(int) - colours).mean() < 3


def test_a_palette_a_modality_table_and_monochrome1():
    indices, table = (SCAN % 4).astype("u1"), np.array([7, 300, 20000, 65535], "u2")
    tags = dataset(indices, PhotometricInterpretation="PALETTE COLOR")
    for k, colour in enumerate(("Red", "Green", "Blue")):
        tags.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", [4, 0, 16])
        tags.add_new(f"{colour}PaletteColorLookupTableData", "OW", np.roll(table, k).tobytes())
    tc.io.write("b.dcm", tc.io.read(save("a.dcm", tags)))
    assert (pydicom.dcmread("b.dcm").pixel_array[..., 1] == np.roll(table, 1)[indices] >> 8).all()
    assert not pydicom.dcmread("b.dcm").dir("Palette")

    item = pydicom.Dataset()
    item.add_new("LUTDescriptor", "US", [4, 0, 16]), item.add_new("LUTData", "OW", table.tobytes())
    inverted = {"PhotometricInterpretation": "MONOCHROME1", "RescaleIntercept": 0}
    for options, expected in (
        ({"ModalityLUTSequence": [item]}, table[indices]),
        (inverted, indices),
    ):
        image = tc.io.read(save("a.dcm", dataset(indices, **options)))
        np.testing.assert_allclose(image.pixels[0] * 255, expected, rtol=1e-5)
        tc.io.write("b.dcm", image, overwrite=True)
        assert (pydicom.dcmread("b.dcm").pixel_array == indices).all()


def test_a_shuffled_series_is_one_volume_in_order_of_position():
    series("in", [-3.0, -0.5, 2.0, 4.5])
    volume = tc.io.read("in")
    expected = np.arange(1, 5)[:, None, None] * SCAN - 1024
    np.testing.assert_allclose(volume.pixels[:, 0] * 32767, expected, atol=0.01)
    tc.io.write("out", volume)
    for path in Path("in").iterdir():
        assert pydicom.dcmread(f"out/{path.name}").PixelData == SCAN.tobytes()
    command("denoise", "in", "-o", "v.nii", "--volume", "--sigma", 0, "--method", "tv")
    np.testing.assert_allclose(nibabel.load("v.nii").get_fdata().T, expected, atol=0.1)
    np.testing.assert_allclose(nibabel.load("v.nii").header.get_zooms(), (0.6, 0.5, 2.5))


def test_the_frames_of_an_enhanced_file_have_their_own_places_and_rescales():
    tags, groups = dataset(np.stack([SCAN] * 3)), []
    for depth in (2, 0, 1):
        group, plane, scale, kind = (pydicom.Dataset() for _ in range(4))
        plane.ImagePositionPatient, scale.RescaleSlope = [0, 0, depth], 1 + depth
        kind.FrameType = ["ORIGINAL", "PRIMARY"]
        group.PlanePositionSequence, group.PixelValueTransformationSequence = [plane], [scale]
        group.CTImageFrameTypeSequence = [kind]
        groups.append(group)
    tags.PerFrameFunctionalGroupsSequence = groups
    image = tc.io.read(save("a.dcm", tags))
    np.testing.assert_allclose(image.pixels[:, 0, 0, 0] * 32767, SCAN[0, 0] * np.arange(1, 4), 1e-6)
    tc.io.write("b.dcm", image)
    new = pydicom.dcmread("b.dcm")
    assert new.PixelData == tags.PixelData
    assert (
        new.PerFrameFunctionalGroupsSequence[1].CTImageFrameTypeSequence[0].FrameType[0]
        == "DERIVED"
    )


@pytest.mark.parametrize(
    "flags", [("denoise", "--method", "tv", "--volume"), ("denoise",), ("segment", "--volume")]
)
def test_mixed_series_stay_apart_and_other_objects_are_passed_over(flags):
    series("in", [0, 1, 2, 4])
    series("in", [0, 0, 1, 1], 2)
    save("in/report", dataset(SCAN, SOPClassUID=uid.BasicTextSRStorage))
    with pytest.raises(ValueError, match="2 DICOM series"):
        tc.io.read("in")
    said = command(*flags, "in", "-o", "out")
    assert said.count("passed over") == 1 and ("unevenly spaced" in said) == ("--volume" in flags)
    next(Path("out").iterdir()).unlink()
    command(*flags, "in", "-o", "out", "--resume")
    new = {path.name: pydicom.dcmread(path) for path in Path("out").iterdir()}
    assert len({tags.SOPInstanceUID for tags in new.values()}) == 8
    assert len({(name[0], tags.SeriesInstanceUID) for name, tags in new.items()}) == 2
    for name, tags in new.items():
        assert tags.ImagePositionPatient == pydicom.dcmread(f"in/{name}").ImagePositionPatient
    if flags[0] == "segment":
        assert set(np.unique([values(f"out/{name}") for name in new])) == {0, 255}


def test_no_picture_is_drawn_of_burned_in_patient_data():
    save("a.dcm", dataset(SCAN, BurnedInAnnotation="YES"))
    assert "no comparison" in command("denoise", "a.dcm", "-o", "out", "--compare")
    assert [path.name for path in Path("out").iterdir()] == ["a.dcm"]


def test_what_cannot_be_read_is_named_and_nothing_is_written():
    whole = Path(save("whole.dcm", dataset(SCAN))).read_bytes()
    Path("cut.dcm").write_bytes(whole[:-900])
    save("huge.dcm", dataset(SCAN, Rows=60000, Columns=60000))
    video = dataset(SCAN, PixelData=encapsulate([b"ab"]))
    video.file_meta.TransferSyntaxUID = uid.MPEG2MPML
    save("video.dcm", video)
    for name, words in (("cut", "truncated"), ("huge", "over the limit"), ("video", "MPEG2")):
        assert words in command("denoise", f"{name}.dcm", "-o", "out", status=1)
    series("in", [0, 1, 2])
    victim = sorted(Path("in").iterdir())[1]
    victim.write_bytes(victim.read_bytes()[:-900])
    assert f"in {victim.name} of" in command("denoise", "in", "-o", "out", "--volume", status=1)
    assert not list(Path().glob("out/*"))
    with pytest.raises(ValueError, match="only from DICOM"):
        tc.io.write("new.dcm", torch.rand(8, 8))


def oblique(depths, sine=0.3, jitter=0.0, shear=0.0):
    """Each voxel holds its own number. Returns the place of each, as DICOM defines it."""
    numbers, places = np.arange(len(depths) * 20, dtype="i2").reshape(-1, 4, 5), []
    for k, depth in enumerate(depths):
        s = sine + jitter * (-1) ** k
        across, down = np.round([[(1 - s * s) ** 0.5, s, 0], [0, 0, -1]], 7)
        start = np.round(
            np.array([-30, 12, 7]) + depth * (np.cross(across, down) + shear * down), 5
        )
        tags = {"ImageOrientationPatient": [*across, *down], "ImagePositionPatient": list(start)}
        save(f"in/{9 - k}.dcm", dataset(numbers[k], RescaleIntercept=0, **tags))
        places += [
            start + 0.5 * row * down + 0.6 * column * across for row, column in np.ndindex(4, 5)
        ]
    return np.array(places)


@pytest.mark.filterwarnings("ignore:.*does not keep")
@pytest.mark.parametrize(
    ("depths", "sine", "jitter"), [([6, 3, 0], 0.3, 0), ([4], -0.8, 0), ([0, 2, 4, 6], 0.105, 1e-6)]
)
def test_every_voxel_is_in_its_place_in_nifti(depths, sine, jitter):
    places = oblique(depths, sine, jitter)
    tc.io.write("v.nii.gz", tc.io.read("in"))
    volume = SimpleITK.ReadImage("v.nii.gz")
    assert volume.GetNumberOfPixels() == len(places)
    for index in np.ndindex(volume.GetSize()):
        found = volume.TransformIndexToPhysicalPoint(index)
        np.testing.assert_allclose(found, places[volume[index]], atol=1e-3)
    command("segment", "in", "-o", "mask.nii", "--volume", "--method", "alpd")
    np.testing.assert_allclose(nibabel.load("mask.nii").affine, nibabel.load("v.nii.gz").affine)


@pytest.mark.filterwarnings("ignore:.*(does not keep|unevenly)")
def test_nifti_holds_a_tilted_gantry_but_no_missing_slice():
    places = oblique([0, 2, 4], shear=0.3)
    with pytest.warns(UserWarning, match="tilted"):
        tc.io.write("v.nii", tc.io.read("in"))
    volume = nibabel.load("v.nii")
    found = nibabel.affines.apply_affine(volume.affine, list(np.ndindex(volume.shape)))
    np.testing.assert_allclose(found * [-1, -1, 1], places[np.ravel(volume.dataobj)], atol=1e-3)
    oblique([0, 2, 6])
    with pytest.raises(ValueError, match="even grid"):
        tc.io.write("gap.nii", tc.io.read("in"))


def test_enhanced_frames_follow_their_dimension_indices_and_name_their_sources():
    order = [(0, 1), (0, 2), (1, 2), (1, 1), (2, 2), (2, 1)]
    tags = dataset(np.stack([np.full((8, 8), 100 * echo + z, "i2") for z, echo in order]))
    tags.SharedFunctionalGroupsSequence = [item(DerivationImageSequence=[])]
    tags.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            FrameContentSequence=[item(DimensionIndexValues=[z + 1, echo])],
        )
        for z, echo in order
    ]
    tags.SeriesNumber, tags.SeriesDescription = 7, 64 * "x"
    image = tc.io.read(save("a.dcm", tags))
    found = image.pixels[:, :, 0, 0, 0] * 32767 + 1024
    np.testing.assert_allclose(found, [[100, 101, 102], [200, 201, 202]], atol=0.01)
    tc.io.write("b.dcm", image)
    new = pydicom.dcmread("b.dcm")
    assert new.PixelData == tags.PixelData and not new.SharedFunctionalGroupsSequence[0].dir()
    assert new.SeriesNumber > 1000 and new.SeriesNumber % 1000 == 7
    assert len(new.SeriesDescription) == 64 and "torchcurv" in new.SeriesDescription
    for number, groups in enumerate(new.PerFrameFunctionalGroupsSequence, 1):
        (derivation,) = groups.DerivationImageSequence
        (source,) = derivation.SourceImageSequence
        assert derivation.DerivationCodeSequence and source.PurposeOfReferenceCodeSequence
        assert (source.ReferencedSOPInstanceUID, source.ReferencedFrameNumber) == (
            tags.SOPInstanceUID,
            number,
        )
    (evidence,) = new.SourceImageEvidenceSequence[0].ReferencedSeriesSequence
    assert evidence.SeriesInstanceUID == tags.SeriesInstanceUID


@pytest.mark.filterwarnings("ignore:.*does not keep")
@pytest.mark.parametrize("offsets", [[0, -2.5, -5], [40, 37.5, 35]])
def test_a_dose_has_its_scaling_and_the_offsets_of_its_frames(offsets):
    samples = np.stack([SCAN.astype("u4") * 1000 * k for k in (1, 2, 3)])
    tags = dataset(samples, SOPClassUID=uid.RTDoseStorage, ImagePositionPatient=[1, 2, 40])
    del tags.RescaleSlope, tags.RescaleIntercept
    tags.DoseGridScaling, tags.GridFrameOffsetVector = 1e-5, offsets
    tc.io.write("dose.nii", tc.io.read(save("a.dcm", tags)))
    volume = SimpleITK.ReadImage("dose.nii")
    assert (volume.GetOrigin(), volume.GetSpacing()[2]) == ((1, 2, 35), 2.5)
    np.testing.assert_allclose(values("dose.nii"), samples[::-1] * 1e-5, 1e-6)


def test_a_mosaic_is_refused():
    save("a.dcm", dataset(SCAN, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"]))
    assert "Siemens mosaic" in command("denoise", "a.dcm", "-o", "out", status=1)


@pytest.mark.parametrize("implicit", [True, False])
@pytest.mark.parametrize("first", ["length", "character set", "type"])
def test_an_old_file_has_no_preamble(implicit, first):
    tags = dataset(SCAN, RescaleIntercept=0)
    tags.update({"SpecificCharacterSet": "ISO_IR 100"} if first == "character set" else {})
    del tags.file_meta
    tags.save_as("old", implicit_vr=implicit, little_endian=True)
    length = b"\x08\0\0\0" + (b"\4\0\0\0" if implicit else b"UL\4\0") + b"\x99\0\0\0"
    Path("old").write_bytes(length * (first == "length") + Path("old").read_bytes())
    np.testing.assert_allclose(tc.io.read("old").pixels[0] * 32767, SCAN, atol=0.01)
