import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import torchcurv as tc

# Random samples make any alpha channel look like data.
pytestmark = pytest.mark.filterwarnings("ignore:.*alpha channel looks like data")

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
GEO = [
    (33550, "d", 3, (30.0, 30.0, 0.0), True),
    (33922, "d", 6, (0.0, 0.0, 0.0, 5e5, 4e6, 0.0), True),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633), True),
    (34737, "s", 0, "WGS 84|", True),
]


def samples(shape, dtype):
    random, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return (1000 * random.standard_normal(shape)).astype(dtype)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    return np.frombuffer(random.bytes(np.prod(shape) * dtype.itemsize), dtype).reshape(shape).copy()


def copied(path, name=None, change=lambda pixels: pixels):
    image, target = tc.io.read(path), path.with_name(name or f"copy{path.suffix}")
    tc.io.write(target, change(image.pixels), like=image)
    return target


def handmade_png(path, rows, width, depth, kind, extra=(), interlace=0, height=None):
    header = struct.pack(">IIBBBBB", width, height or len(rows), depth, kind, 0, 0, interlace)
    body = zlib.compress(b"".join(b"\0" + row for row in rows))
    chunks = [(b"IHDR", header), *extra, (b"IDAT", body), (b"IEND", b"")]
    packed = (len(d).to_bytes(4) + n + d + zlib.crc32(n + d).to_bytes(4) for n, d in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))
    return path


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_png_of_every_colour_type(tmp_path, count, dtype):
    data, path = samples((5, 7, count), dtype), tmp_path / "a.png"
    rows = [row.astype(row.dtype.newbyteorder(">")).tobytes() for row in data]
    handmade_png(path, rows, 7, 8 * data.itemsize, {1: 0, 2: 4, 3: 2, 4: 6}[count])
    expected = data[..., : 3 if count > 2 else 1].transpose(2, 0, 1) / np.iinfo(dtype).max
    np.testing.assert_allclose(tc.io.read(path).pixels, expected, rtol=1e-6)
    np.testing.assert_array_equal(imagecodecs.imread(copied(path)), data.squeeze())


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_png_of_under_eight_bits_keeps_its_depth(tmp_path, depth):
    path = handmade_png(
        tmp_path / "a.png", [b"\x1b\xe4\x9c"[: -(-5 * depth // 8)]] * 3, 5, depth, 0
    )
    expected = np.asarray(Image.open(path).convert("L"))
    np.testing.assert_allclose(tc.io.read(path).pixels[0] * 255, expected, atol=1e-4)
    copy = copied(path)
    assert copy.read_bytes()[24] == depth
    np.testing.assert_array_equal(Image.open(copy).convert("L"), expected)


def test_png_with_palette_colour_key_or_interlacing(tmp_path):
    palette = [(b"PLTE", bytes(range(10, 130, 10))), (b"tRNS", b"\0\x80")]
    files = [
        handmade_png(tmp_path / "palette.png", [b"\x1b"] * 2, 4, 2, 3, palette),
        handmade_png(tmp_path / "key.png", [b"\5\7"], 2, 8, 0, [(b"tRNS", b"\0\7")]),
        handmade_png(
            tmp_path / "adam7.png", [b"\1", b"\2", b"\3\4"], 2, 8, 0, interlace=1, height=2
        ),
    ]
    for path in files:
        found, expected = (
            Image.open(p).convert("RGBA") for p in (copied(path, f"_{path.name}"), path)
        )
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
@pytest.mark.parametrize("target", [".png", ".jpg", ".tif"])
def test_profile_and_resolution_survive(tmp_path, suffix, target):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(samples((8, 8, 3), "u1")).save(path, icc_profile=PROFILE, dpi=(300, 150))
    info = Image.open(copied(path, f"b{target}")).info
    assert info["icc_profile"] == PROFILE
    assert suffix == ".webp" or [round(d) for d in info["dpi"]] == [300, 150]


def test_png_text_survives(tmp_path):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "Zürich")
    Image.new("L", (4, 4)).save(tmp_path / "a.png", pnginfo=text)
    assert Image.open(copied(tmp_path / "a.png")).text == {"Title": "Zürich"}


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [
        (".bmp", "1"),
        (".bmp", "L"),
        (".bmp", "P"),
        (".bmp", "RGB"),
        (".webp", "RGB"),
        (".webp", "RGBA"),
    ],
)
def test_bmp_and_webp_are_lossless(tmp_path, suffix, mode):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(samples((5, 7, 4), "u1")).convert("RGB" if mode == "P" else mode).convert(
        mode
    ).save(path, lossless=True, exact=True)
    found, expected = Image.open(copied(path)), Image.open(path)
    assert found.mode == mode.replace("P", "RGB")
    np.testing.assert_array_equal(found.convert("RGBA"), expected.convert("RGBA"))


def test_bmp_keeps_alpha(tmp_path):
    data = samples((5, 7, 4), "u1")
    (tmp_path / "a.bmp").write_bytes(imagecodecs.bmp_encode(data))
    np.testing.assert_array_equal(Image.open(copied(tmp_path / "a.bmp")), data)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_is_turned_upright_and_keeps_its_form(tmp_path, mode):
    exif, picture = Image.Exif(), np.zeros((16, 32), np.uint8)
    exif[274], exif[271], picture[:, :16] = 6, "Maker", 200
    Image.fromarray(picture).convert(mode).save(tmp_path / "a.jpg", exif=exif, progressive=True)
    assert tc.io.read(tmp_path / "a.jpg").pixels.shape == (len(mode), 32, 16)
    copy = Image.open(copied(tmp_path / "a.jpg"))
    assert (copy.mode, copy.info["progressive"], dict(copy.getexif())) == (mode, 1, {271: "Maker"})
    np.testing.assert_allclose(copy.convert("L"), np.rot90(picture, -1), atol=3)


DEPTHS = ["?", "u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"]
TIFFS = {
    **{dtype: ((6, 7), dtype, {}, (1,)) for dtype in DEPTHS},
    "lzw": ((6, 7), "u2", {"compression": "lzw", "predictor": True}, (1,)),
    "deflate": ((6, 7), "f4", {"compression": "zlib", "predictor": True}, (1,)),
    "big-endian": ((6, 7), "u2", {"byteorder": ">", "extratags": GEO}, (1,)),
    "tiled": ((6, 7), "i2", {"tile": (16, 16), "bigtiff": True, "extratags": GEO}, (1,)),
    "white": ((6, 7), "u2", {"photometric": "miniswhite"}, (1,)),
    "rgba": ((6, 7, 4), "u2", {"photometric": "rgb", "extrasamples": [2]}, (3,)),
    "planar": ((3, 6, 7), "u1", {"photometric": "rgb", "planarconfig": "separate"}, (3,)),
    "cmyk": ((6, 7, 4), "u1", {"photometric": "separated"}, (4,)),
    "bands": ((6, 7, 5), "u2", {"photometric": "minisblack", "planarconfig": "contig"}, (5,)),
    "three slices": ((3, 6, 7), "u1", {"photometric": "minisblack"}, (3, 1)),
    "plain pages": ((3, 6, 7), "u1", {"photometric": "minisblack", "metadata": None}, (3, 1)),
    "colour stack": ((2, 6, 7, 3), "u1", {"photometric": "rgb"}, (2, 3)),
    "imagej": (
        (2, 3, 6, 7),
        "u2",
        {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 0.5, "Info": "x"}},
        (2, 3, 1),
    ),
    "ome": (
        (4, 3, 6, 7),
        "f4",
        {"ome": True, "photometric": "minisblack", "metadata": {"axes": "TZYX"}},
        (4, 3, 1),
    ),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiff_comes_back_the_same(tmp_path, name):
    shape, dtype, options, leading = TIFFS[name]
    data, path = samples(shape, dtype), tmp_path / "a.tif"
    tifffile.imwrite(path, data, resolution=(2.5, 4), resolutionunit="centimeter", **options)
    assert tc.io.read(path).pixels.shape == (*leading, 6, 7)

    def form(file):
        with tifffile.TiffFile(file) as tiff:
            page, series = tiff.pages[0], tiff.series[0]
            names = "dtype photometric compression shaped extrasamples resolution resolutionunit"
            metadata = tiff.imagej_metadata, tiff.ome_metadata, tiff.geotiff_metadata
            return series.shape, metadata, [getattr(page, n) for n in names.split()]

    copy = copied(path)
    np.testing.assert_array_equal(tifffile.imread(copy), data)
    assert form(copy) == form(path)


def test_white_is_zero_reads_as_measured_and_a_palette_as_it_looks(tmp_path):
    data, table = samples((6, 7), "u1"), samples((3, 256), "u1").astype("u2") * 257
    tifffile.imwrite(tmp_path / "white.tif", data, photometric="miniswhite")
    np.testing.assert_allclose(tc.io.read(tmp_path / "white.tif").pixels[0], data / 255, rtol=1e-6)
    with pytest.warns(UserWarning, match="mirrored"):
        picture = Image.open(copied(tmp_path / "white.tif", "white.png"))
    np.testing.assert_array_equal(picture, Image.open(tmp_path / "white.tif"))
    tifffile.imwrite(tmp_path / "palette.tif", data, colormap=table)
    found = tc.io.read(copied(tmp_path / "palette.tif")).pixels
    np.testing.assert_allclose(found, table[:, data] / 65535, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "pixels"),
    [
        ((6, 7), (1, 6, 7)),
        ((6, 7, 1), (1, 6, 7)),
        ((6, 7, 3), (3, 6, 7)),
        ((3, 6, 7), (3, 1, 6, 7)),
    ],
)
@pytest.mark.parametrize("dtype", ["?", ">u2", "i4", "f4", "f8"])
def test_npy(tmp_path, shape, pixels, dtype):
    data = np.asfortranarray(samples(shape, dtype))
    np.save(tmp_path / "a.npy", data)
    assert tc.io.read(tmp_path / "a.npy").pixels.shape == pixels
    np.testing.assert_array_equal(np.load(copied(tmp_path / "a.npy")), data, strict=True)


def test_nodata_comes_back_and_no_result_takes_its_value(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.array([[0, 5, 9]], "u2"), extratags=[(42113, "s", 0, "0")]
    )
    assert tc.io.read(tmp_path / "a.tif").pixels.isnan().tolist() == [[[True, False, False]]]
    assert tifffile.imread(copied(tmp_path / "a.tif", change=lambda p: 0 * p)).tolist() == [
        [0, 1, 1]
    ]


@pytest.mark.parametrize(
    ("shape", "dtype", "target", "words"),
    [
        ((6, 7), "u2", "b.jpg", "depth"),
        ((6, 7, 4), "u1", "b.jpg", "alpha"),
    ],
)
def test_a_lossy_conversion_says_so(tmp_path, shape, dtype, target, words):
    tifffile.imwrite(tmp_path / "a.tif", samples(shape, dtype))
    with pytest.warns(UserWarning, match=words):
        copied(tmp_path / "a.tif", target)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp", ".webp", ".tif", ".npy"])
def test_damaged_and_oversized_files_are_refused(tmp_path, suffix):
    tc.io.write(path := tmp_path / f"a{suffix}", torch.rand(3, 40, 50))
    with pytest.raises(ValueError, match="2,000 pixels, over the limit of 1,999"):
        tc.io.read(path, max_pixels=1999)
    data = path.read_bytes()
    for damaged, words in (
        (data[: len(data) // 2], "truncated"),
        (data[:11], "truncated"),
        (b"", "empty"),
        (b"text", "not a"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=f"a{suffix}: .*{words}"):
            tc.io.read(path)


def test_a_stack_that_lost_its_later_pages_is_refused(tmp_path):
    for page in samples((3, 20, 20), "u2"):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert tc.io.read(tmp_path / "a.tif").pixels.shape == (3, 1, 20, 20)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        cut = tiff.pages[2].offset
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:cut])
    with pytest.raises(ValueError, match="truncated"):
        tc.io.read(tmp_path / "a.tif")


def test_a_huge_header_is_refused_and_pickles_do_not_run(tmp_path):
    with pytest.raises(ValueError, match="over the limit"):
        tc.io.read(handmade_png(tmp_path / "a.png", [b""], 10**5, 8, 0, height=10**5))
    np.save(tmp_path / "a.npy", np.array([[{}]], dtype=object))
    with pytest.raises(ValueError, match="holds object"):
        tc.io.read(tmp_path / "a.npy")


def test_writing_never_clobbers_or_leaves_a_part(tmp_path):
    tc.io.write(path := tmp_path / "a.webp", torch.rand(4, 4))
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        tc.io.write(path, torch.rand(4, 4))
    with pytest.raises(ValueError, match="stack"):
        tc.io.write(path, torch.rand(2, 1, 4, 4), overwrite=True)
    with pytest.raises((ValueError, OSError)):  # Wider than WebP allows, which the encoder finds.
        tc.io.write(path, torch.rand(1, 20_000), overwrite=True)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


@pytest.mark.parametrize("quality", [60, 92, 100])
@pytest.mark.parametrize(
    ("mode", "subsampling", "turn", "height"),
    [("RGB", k, turn, h) for k in range(3) for turn, h in ((1, 61), (6, 64), (6, 61), (3, 64))]
    + [("L", 0, 1, 61), ("CMYK", 0, 8, 61)],
)
def test_a_jpeg_keeps_its_coding_and_the_pixels_that_were_left_alone(
    tmp_path, mode, subsampling, turn, height, quality
):
    def mend(pixels):
        pixels = pixels.clone()
        pixels[:, :8, :8] = 0.5
        return pixels

    exif, path = Image.Exif(), tmp_path / "a.jpg"
    exif[274] = turn
    picture = Image.fromarray(samples((32, 40, 3), "u1")).resize((80, height)).convert(mode)
    picture.save(path, quality=quality, subsampling=subsampling, exif=exif)
    old, new = Image.open(path), Image.open(copied(path, change=mend))
    change = np.abs(np.asarray(new, int) - np.asarray(ImageOps.exif_transpose(old)))
    assert change[20:].mean() < 1 and change[:8, :8].mean() > 10
    assert change[20:46].mean() < 0.6  # Blocks that the border cuts are padded anew.
    if turn == 1:
        assert (new.quantization, new.layer) == (old.quantization, old.layer)
