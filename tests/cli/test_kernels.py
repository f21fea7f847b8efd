import json
import warnings

import numpy as np
import pytest
import tifffile
import torch
from matplotlib import colormaps
from PIL import Image

import torchcurv as tc
from scripts import scenes
from tests.helpers import command
from torchcurv.cli._inputs import read_kernel

GOOD = np.pad(scenes.kernels()["gaussian"].numpy(), 6).astype(float)
SMALL = np.array([[0.05, 0.1, 0.05], [0.125, 0.35, 0.125], [0.0, 0.2, 0.0]])


def table(separator, decimal=".", cell="{}", end="\n"):
    rows = (separator.join(cell.format(str(v).replace(".", decimal)) for v in row) for row in SMALL)
    return end.join(rows) + end


TEXTS = {
    "csv": table(",").encode(),
    "spaces": table("  ", cell=" {}").encode(),
    "tabs and decimal commas": table("\t", ",").encode(),
    "Excel, German": ("\ufeffsep=;\r\n" + table(";", ",", end=";\r\n") + ";;\r\n").encode(),
    "quoted": table(",", ",", '"{}"').encode(),
    "UTF-16": table("\t").encode("utf-16"),
    "titled": ("PSF at 0.5 µm\n\nleft,middle,right\n" + table(",")).encode("cp1252"),
    "commented": ("# 3 3\n" + table(" ", end=" # row\n")).encode(),
    "pandas": b",0,1,2\n0,0.05,0.1,0.05\n1,0.125,0.35,0.125\n2,0.0,0.2,0.0\n",
    "pandas, no index": ("0,1,2\n" + table(",")).encode(),
    "pandas, no header": b"0,0.05,0.1,0.05\n1,0.125,0.35,0.125\n2,0.0,0.2,0.0\n",
    "R": b'"","V1","V2","V3"\n"1",0.05,0.1,0.05\n"2",0.125,0.35,0.125\n"3",0,0.2,0\n',
    "named rows": b"row,a,b,c\ntop,0.05,0.1,0.05\nmid,0.125,0.35,0.125\nlow,0,0.2,0\n",
    "coordinates": b"y/x;-0,5;0;0,5\n-0,5;0,05;0,1;0,05\n0;0,125;0,35;0,125\n0,5;0;0,2;0\n",
    "margins": (",,\n," + table(",", end="\n,") + "\nMeasured in 2024").encode(),
    "nested list": str(SMALL.tolist()).encode(),
    "JSON": json.dumps(SMALL.tolist(), indent=2).encode(),
    "NumPy's print, wrapped": np.array2string(SMALL, max_line_width=16).encode(),
    "NumPy's repr": f"psf = np.{SMALL.astype('f4')!r}".encode(),
    "MATLAB": f"k = [{table(' ', end='; ')}];".encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_a_kernel_as_text(name, tmp_path):
    (tmp_path / "k.csv").write_bytes(TEXTS[name])
    np.testing.assert_array_equal(read_kernel(tmp_path / "k.csv")[0], SMALL)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n3\n", "line 2 has 1 numbers"),
        ("1,2\n3,x\n", "line 2 has 'x'"),
        ("words", "nor a table"),
        ("85\t1,360\t85\n9\t340\t9\n", "line 1 has '1,360', which may be thousands"),
        ("85;340;85\n9;1.360;9\n", "line 2 has '1.360', which may be thousands"),
        ("85,340,85\n340,1,360,340\n", "comma inside a number"),
        ("85,1,024,85\n85,1,024,85\n", "a comma had split"),
        ("85, 1,360, 85\n", "one number or two"),
        ("0,25\n0,5\n0,25\n", "decimal signs"),
        ("0,1,2\n1,4,1\n1,4,1\n", "may be a header"),
        ("0,5;1.5\n", "decimal sign differs"),
        ("nan,nan\n1,2\n", "line 1 has 'nan'"),
        ("1,2,1\n2,,2\n", "line 2 has ''"),
        ("[[1, 2], [3]]", "has 1 numbers"),
        ("[1 2 1]' * [1 2 1]", "formula"),
        ("[[1, 2], [3, 4]", "brackets"),
        ("[[1 ... 2]\n [3 ... 4]]", "line 1 has '...'"),
        ("[[[1, 2]], [[3, 4]]]", "three deep"),
    ],
)
def test_a_bad_table_is_named(text, words, tmp_path):
    (tmp_path / "k.txt").write_text(text, "utf-8")
    with pytest.raises(ValueError, match=words):
        read_kernel(tmp_path / "k.txt")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1,2\n1,2,1\n2,4,2\n1,2,1\n", [[1, 2, 1], [2, 4, 2], [1, 2, 1]]),
        ("1,2,3\n4,5,6\n7,8,9\n", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ('85,"1,360.5",85\n', [[85, 1360.5, 85]]),
        ("0,5;1.360;1,5\n", [[0.5, 1360, 1.5]]),
        ("85;1\u202f360;1'360\n", [[85, 1360, 1360]]),
        ("1\n2\n1\n", [[1], [2], [1]]),
        ("[[1,360],[2,1]]", [[1, 360], [2, 1]]),
    ],
)
def test_whole_numbers(text, expected, tmp_path):
    (tmp_path / "k.txt").write_text(text, "utf-8")
    assert read_kernel(tmp_path / "k.txt")[0].tolist() == expected


@pytest.mark.parametrize(
    "kernel", [GOOD, SMALL, SMALL[1:2], SMALL[:, 1:2]], ids=lambda k: str(k.shape)
)
@pytest.mark.parametrize("leading", range(3))
def test_leading_axes_of_size_one(kernel, leading, tmp_path):
    np.save(tmp_path / "k.npy", stored := kernel[(None,) * leading])
    np.testing.assert_array_equal(read_kernel(tmp_path / "k.npy")[0], kernel)
    x = torch.rand(8, 8)
    assert torch.equal(*(tc.deblur(x, k, 0.01, method="tv") for k in (stored, kernel)))


DOUBTFUL = {
    "constant offset": (100 + 3000 * GOOD / GOOD.max()).astype("u2"),
    "in the corner": np.fft.ifftshift(GOOD),
    "off centre": np.pad(GOOD, ((0, 12), (0, 0))),
    "false colour": colormaps["viridis"](GOOD / GOOD.max(), bytes=True)[..., :3],
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_doubtful_kernel_is_named_once(cause, tmp_path):
    with pytest.warns(UserWarning) as caught:
        tc.deblur(torch.rand(8, 8), DOUBTFUL[cause], method="tv")
    assert any(cause in str(warning.message) for warning in caught)
    tifffile.imwrite(tmp_path / "k.tif", DOUBTFUL[cause])
    Image.new("L", (8, 8)).save(tmp_path / "a.png")
    flags = "--kernel", tmp_path / "k.tif", "--method", "tv"
    assert command("deblur", tmp_path / "a.png", "-o", tmp_path / "b.png", *flags).count(cause) == 1


@pytest.mark.parametrize("rows", [-9, -5, 6, 10])
def test_a_kernels_displacement_is_given_even_if_it_wraps(rows):
    kernel = torch.exp(-(torch.hypot(*scenes.grid(21)) ** 2) / 4).roll(rows, 0)
    with pytest.warns(UserWarning, match=f"off centre by {rows} rows and -?0 columns"):
        tc.deblur(torch.rand(4, 4), kernel, 0.01, method="tv")


def test_ordinary_kernels_get_no_warning():
    shake = torch.eye(21)  # The hand has rested near one end of its path.
    shake[17, 17] = 25
    disc = (torch.hypot(*scenes.grid(9)) < 4).float()
    cut = scenes.kernels()["gaussian"][3:-3, 3:-3]
    with warnings.catch_warnings(action="error"):
        for kernel in (
            *scenes.kernels().values(),
            disc,
            cut,
            shake,
            torch.ones(7, 7),
            torch.eye(15),
            torch.ones(1, 4),
        ):
            tc.deblur(torch.rand(4, 4), kernel, 0.01, method="tv")


def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path):
    (tmp_path / "k.csv").write_text("#DIV/0!,1,0\n1,2,1\n0,1,0\n", encoding="utf-8")
    with pytest.raises(ValueError, match="line 1 has '#DIV/0!'"):
        read_kernel(tmp_path / "k.csv")
