"""Files that are cut short, that claim too much, or whose name promises another format."""

import gzip
import io
import logging
import struct
import subprocess
import sys
import tracemalloc
import zlib
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchcurv as tc
from tests.helpers import command

RGB = np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def through_pillow(format):
    Image.fromarray(RGB).save(file := io.BytesIO(), format)
    return bytearray(file.getvalue())


def huge(suffix):
    """A short file whose header declares 15,000 × 15,000 pixels."""
    if suffix == "nii.gz":
        header = nibabel.Nifti1Header()
        header.set_data_shape((15_000, 15_000)), header.set_data_offset(352)
        return gzip.compress(header.binaryblock + bytes(40))
    if suffix == "npy":
        facts = {"descr": "<f8", "fortran_order": False, "shape": (15_000, 15_000)}
        np.lib.format.write_array_header_1_0(file := io.BytesIO(), facts)
        return file.getvalue()
    data = through_pillow(Image.registered_extensions()[f".{suffix}"])
    if suffix == "png":
        struct.pack_into(">II", data, 16, 15_000, 15_000)
        struct.pack_into(">I", data, 29, zlib.crc32(data[12:29]))
    elif suffix == "jpg":
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 15_000, 15_000)
    elif suffix == "bmp":
        struct.pack_into("<II", data, 18, 15_000, 15_000)
    else:
        for code in (256, 257, 278):
            at = data.index(struct.pack("<HHI", code, 4, 1))
            struct.pack_into("<I", data, at + 8, 15_000)
    return data


@pytest.mark.parametrize("suffix", ["nii.gz", "npy", "png", "jpg", "bmp", "tif"])
def test_a_short_file_that_declares_a_huge_image_takes_no_memory(suffix):
    Path(f"a.{suffix}").write_bytes(huge(suffix))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"it is truncated$"):
        tc.io.read(f"a.{suffix}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_an_imagej_stack_that_is_cut_short():
    tifffile.imwrite("a.tif", np.ones((10, 32, 32), "u2"), imagej=True, truncate=True)
    assert len(tc.io.read("a.tif").pixels) == 10
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:-2000])
    assert "truncated" in command("denoise", "a.tif", "-o", "b.tif", status=1)


@pytest.mark.parametrize(("level", "status"), [(logging.WARNING, 0), (logging.ERROR, 1)])
def test_what_a_decoder_only_logs_is_said(level, status, monkeypatch):
    tifffile.imwrite("a.tif", RGB)
    real = tifffile.TiffPage.asarray
    log = lambda page: logging.getLogger("tifffile").log(level, "bad strip") or real(page)  # noqa: E731
    monkeypatch.setattr(tifffile.TiffPage, "asarray", log)
    assert "decoder says: bad strip" in command("denoise", "a.tif", "-o", "b.tif", status=status)


def test_no_pattern_runs_away():
    """Before, these took from minutes to years; the limit only keeps a failure from hanging."""
    program = """
import contextlib, pathlib
from torchcurv.io import _exif, _formats, _pnm, _sidecars, _table
n, path = 400_000, pathlib.Path("a.txt")
for start in (b"P1" + b" " * 99 + b"x", b"P2" + b"#\\n " * 999):
    path.write_bytes(start)
    assert _formats.format_by_content(path) is None
_pnm._FIELD.match(b"# " * n)
for unit in (b" ", b'<Item "STATISTICS_', b"<Histograms>", b"<hdrgm:a>", b"<hdrgm:a "):
    _sidecars.without_statistics(unit * n), _exif.without_appendices(unit * n)
_sidecars._COMPANION.search("<BinaryOnly " * n)
for text in ("1" * n + "x", "1" + "\\t" * n + "2"):
    path.write_text(text)
    with contextlib.suppress(ValueError):
        _table.read_table(path)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0


def test_kernels_masks_and_avif_obey_the_limit():
    tc.io.write("a.png", torch.rand(8, 8)), tc.io.write("large.png", torch.rand(20, 20))
    np.savetxt("large.csv", np.ones((20, 20)))
    for task, flag, name in (
        ("deblur", "--kernel", "large.png"),
        ("deblur", "--kernel", "large.csv"),
        ("inpaint", "--mask", "large.png"),
    ):
        printed = command(task, "a.png", flag, name, "-o", "b.png", "--max-pixels", 99, status=1)
        assert "over the limit" in printed
    data = through_pillow("AVIF")
    struct.pack_into(">II", data, data.index(b"ispe") + 8, 40_000, 40_000)
    Path("a.avif").write_bytes(data)
    with pytest.raises(ValueError, match="over the limit"):
        tc.io.read("a.avif")


def test_a_file_has_the_format_that_its_suffix_names():
    x = 5 * torch.randn(3, 6, 7)
    tc.io.write("a.pfm", x)
    assert Path("a.pfm").read_bytes()[:2] == b"PF" and torch.equal(tc.io.read("a.pfm").pixels, x)
    tc.io.write("a.j2k", x[:1]), tc.io.write("a.ppm", x[:1]), tc.io.write("a.btf", x)
    tc.io.write("b.jp2", tc.io.read("a.j2k"))
    starts = {"a.j2k": b"\xff\x4f", "b.jp2": b"\0\0\0\x0cjP", "a.ppm": b"P6", "a.btf": b"II+"}
    assert all(Path(name).read_bytes().startswith(start) for name, start in starts.items())
    for name in ("a.pgm", "a.pbm", "a.lsm"):
        with pytest.raises(ValueError, match="use "):
            tc.io.write(name, x)
    tifffile.imwrite("scan.tif", RGB)
    Path("scan.tif").rename("scan.lsm")
    assert "--format tif" in command("denoise", "scan.lsm", "-o", "out", status=1)


@pytest.mark.parametrize("header", [b"P5 -2 -2 255", b"P5 2 -2 255", b"P5 2 2 0", b"Pf 2 2 0"])
def test_a_pnm_header_that_makes_no_sense(header):
    Path("a.pnm").write_bytes(header + b"\n" + bytes(16))
    with pytest.raises(ValueError, match=r"no pixels|maximum or scale"):
        tc.io.read("a.pnm")


def test_niftis_rgb_is_not_scaled():
    volume = nibabel.Nifti1Image(RGB[:, :, None].view([(c, "u1") for c in "RGB"])[..., 0], None)
    data = bytearray(volume.to_bytes())
    struct.pack_into("<ff", data, 112, 2, 9)
    Path("a.nii").write_bytes(data)
    assert tc.io.read("a.nii").pixels.max() == 1


def test_a_hyperstack_becomes_nifti_with_space_first_and_its_voxel_size():
    stack = np.random.default_rng(0).random((6, 2, 20, 22), "f4")
    facts = {"axes": "ZCYX", "spacing": 0.6, "unit": "um"}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(5, 5), metadata=facts)
    command("denoise", "a.tif", "-o", "a.nii", "--sigma", 0)
    volume = nibabel.load("a.nii")
    np.testing.assert_allclose(
        volume.get_fdata()[:, :, :, 0], stack.transpose(3, 2, 0, 1), atol=1e-6
    )
    assert volume.header.get_zooms()[:3] == pytest.approx((0.2, 0.2, 0.6))
    assert volume.header.get_xyzt_units()[0] == "micron"


@pytest.mark.parametrize("samples", [RGB, RGB[..., 0].copy()], ids=["colour", "grey"])
def test_lossless_avif_stays_lossless(samples):
    Path("a.avif").write_bytes(imagecodecs.avif_encode(samples, 100))
    tc.io.write("b.avif", tc.io.read("a.avif"))
    assert (imagecodecs.avif_decode(Path("b.avif").read_bytes()).squeeze() == samples).all()


@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 4], ids=["grey", "grey-alpha", "rgb", "rgba"])
def test_avif_keeps_its_channels(count, lossless):
    ramp = np.add.outer(np.arange(48), np.arange(64)) + np.tile(RGB[..., 0] // 32, (2, 2))
    samples = (ramp[..., None] + 30 * np.arange(count)).astype("u1")
    if lossless:
        Path("a.avif").write_bytes(imagecodecs.avif_encode(samples, 100))
    else:
        picture = Image.fromarray(samples.squeeze()).convert("RGB" if count % 2 else "RGBA")
        picture.save("a.avif", quality=50, subsampling="4:0:0" if count < 3 else "4:4:4")
    tc.io.write("b.avif", tc.io.read("a.avif"))
    before, after = (imagecodecs.avif_decode(Path(f"{n}.avif").read_bytes()) for n in "ab")
    assert np.atleast_3d(after).shape == samples.shape
    assert np.abs(after.astype(int) - before).mean() <= (0 if lossless else 1)


def test_an_ome_companion_goes_along():
    Path("in").mkdir()
    Path("in/set.companion.ome").write_text("<OME/>", "utf-8")
    note = '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="set.companion.ome"/></OME>'
    tifffile.imwrite("in/a.ome.tif", RGB[..., 0], description=note, metadata=None, ome=False)
    assert "passed over" not in command("denoise", "in", "-o", "out")
    assert Path("out/set.companion.ome").read_text("utf-8") == "<OME/>"


@pytest.mark.parametrize("width", [8, 64])
@pytest.mark.parametrize(
    ("stamp", "words"), [(b"MAP ", "format MRC, which"), (bytes(4), "its format")]
)
def test_a_format_that_is_not_read_is_called_that(width, stamp, words):
    """An MRC file that is eight pixels wide begins as a DICOM file without its preamble does."""
    header = struct.pack("<4i", width, 4, 8, 2).ljust(208, b"\0") + stamp
    Path("a.mrc").write_bytes(header.ljust(1024 + 128 * width, b"\0"))
    with pytest.raises(ValueError, match=f"{words} is not supported"):
        tc.io.read("a.mrc")
