"""A machine that lacks the codecs' packages, such as a bare image for a GPU."""

import subprocess
import sys
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import torchcurv as tc
from scripts.dicom import dataset

RGBA = np.random.default_rng(0).integers(0, 256, (12, 16, 4), np.uint8)
GREY = RGBA[..., 0].copy()


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_only_the_files_that_need_a_missing_package_fail_and_they_name_it():
    Path("in").mkdir()
    np.save("in/a.npy", GREY)
    for name in ("a.png", "a.jpg", "a.webp", "a.tif", "a.jp2"):
        Image.fromarray(GREY).save(f"in/{name}")
    tifffile.imwrite("in/lzw.tif", GREY, compression="lzw")
    imagecodecs.imwrite("in/deep.png", RGBA[..., :3].astype("u2"))
    nibabel.save(nibabel.Nifti1Image(GREY, None), "in/a.nii")
    dataset(GREY).save_as("in/a.dcm", enforce_file_format=True)
    program = """
import sys
sys.modules.update(dict.fromkeys(["imagecodecs", "nibabel", "pydicom"]))
import torchcurv.cli._batch, torchcurv.cli._demo, torchcurv.cli._main, torchcurv.cli._train
assert "tifffile" not in sys.modules
torchcurv.cli._main.main("denoise in -o out --method tv --sigma 5".split())
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert "5 done, 0 skipped, 5 failed" in said, said
    failed = {
        Path(line.split(": ")[1]).name: line.split()[-1]
        for line in said.splitlines()
        if "error" in line
    }
    expected = dict.fromkeys(("a.jp2", "lzw.tif", "deep.png"), "imagecodecs")
    assert failed == expected | {"a.nii": "nibabel", "a.dcm": "pydicom"}


@pytest.mark.filterwarnings("ignore:.*alpha channel looks like data")
@pytest.mark.parametrize("mode", ["1", "L", "LA", "I;16", "P", "RGB", "RGBA", "L key", "P key"])
def test_pillow_gives_the_png_that_libpng_gives(mode, monkeypatch):
    picture = Image.fromarray(GREY * np.uint16(250) if mode == "I;16" else RGBA)
    picture = picture.convert("RGB") if mode[0] == "P" else picture
    key = {"transparency": 130} if "key" in mode else {}
    picture.convert(mode.split()[0]).save("a.png", **key)
    expected = tc.io.read("a.png")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    tc.io.write("b.png", found := tc.io.read("a.png"))
    assert found.pixels.equal(expected.pixels)
    before, after = (imagecodecs.png_decode(Path(f"{n}.png").read_bytes()) for n in "ab")
    np.testing.assert_array_equal(after, before, strict=True)
