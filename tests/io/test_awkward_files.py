"""Files that are easy to get wrong, through the command line, checked with other readers."""

import io
import json
import os
import struct
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from PIL import ExifTags, Image, ImageOps, PngImagePlugin

import torchcurv as tc
from tests.helpers import command

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = {"crs": "EPSG:32632", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
RAMP = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy(*shape, level=120, dtype="u1"):
    return (level + 12 * np.random.default_rng(0).standard_normal(shape)).round().astype(dtype)


def denoise(source, *flags, to=None, **expect):
    to = to or f"out/{source}"
    return command(
        "denoise",
        source,
        "-o",
        to,
        "--method",
        "tv",
        "--sigma",
        12,
        "--overwrite",
        *flags,
        **expect,
    )


def is_smooth(data, axes=(-2, -1)):
    return np.nanstd(data.astype(float), axis=axes).max() < 6


def geotiff(name, data, mask=None, colormap=None, **options):
    count, height, width = data.shape
    with rasterio.open(
        name, "w", "GTiff", width, height, count, dtype=data.dtype, **PLACE | options
    ) as file:
        file.write(data)
        if mask is not None:
            file.write_mask(mask)
        if colormap is not None:
            file.write_colormap(1, colormap)


def seen_by_gdal(name):
    with rasterio.open(name) as file:
        return file.read(), file.read_masks() > 0, (file.crs, file.transform)


def test_a_display_colour_map_leaves_the_counts_alone():
    table = np.arange(1 << 16, dtype="u2") * np.array([[0], [1], [0]], "u2")
    tifffile.imwrite(
        "a.ome.tif",
        noisy(2, 32, 32, level=1200, dtype="u2"),
        colormap=table,
        metadata={"axes": "ZYX"},
    )
    denoise("a.ome.tif")
    with tifffile.TiffFile("a.ome.tif") as old, tifffile.TiffFile("out/a.ome.tif") as new:
        data = new.asarray()
        assert (data.dtype, data.shape, round(data.mean(), -1)) == ("u2", (2, 32, 32), 1200)
        assert is_smooth(data)
        assert new.ome_metadata == old.ome_metadata
        np.testing.assert_array_equal(new.pages[0].colormap, table)


def test_a_smooth_palette_is_a_guess_that_a_flag_settles():
    tifffile.imwrite("a.tif", noisy(32, 32), colormap=RAMP * np.array([[1], [0], [0]], "u2"))
    assert "--palette" in denoise("a.tif")
    assert is_smooth(np.asarray(Image.open("out/a.tif")))
    assert "warning" not in denoise("a.tif", "--palette", "values")
    denoise("a.tif", "--palette", "colours")
    assert Image.open("out/a.tif").mode == "RGB"


def test_bands_after_the_third_are_processed():
    geotiff("a.tif", noisy(4, 32, 32), photometric="RGB", alpha="unspecified")
    denoise("a.tif")
    assert is_smooth(seen_by_gdal("out/a.tif")[0])
    with rasterio.open("a.tif") as old, rasterio.open("out/a.tif") as new:
        assert new.colorinterp == old.colorinterp


def test_a_slice_that_is_tagged_as_alpha():
    data = noisy(4, 32, 32, dtype="u2")
    tifffile.imwrite("a.tif", data, photometric="rgb", planarconfig="separate")
    assert "alpha channel looks like data" in denoise("a.tif")
    np.testing.assert_array_equal(tifffile.imread("out/a.tif")[3], data[3])
    for flags in (("--alpha", "data"), ("--axes", "ZYX")):
        assert "looks like data" not in denoise("a.tif", *flags)
        assert is_smooth(tifffile.imread("out/a.tif"))


@pytest.mark.parametrize("codec", ["lerc", "lerc_deflate", "lzw"])
@pytest.mark.parametrize(("dtype", "nodata"), [("f4", np.nan), ("f4", -9999), ("i2", -9999)])
def test_nodata_comes_back_under_every_codec(codec, dtype, nodata):
    land = noisy(1, 48, 40, level=500, dtype=dtype)
    land[:, 10:34, :24] = nodata
    geotiff("a.tif", land, nodata=nodata, compress=codec, tiled=True, blockxsize=16, blockysize=16)
    denoise("a.tif")
    (_, known, place), (data, *after) = seen_by_gdal("a.tif"), seen_by_gdal("out/a.tif")
    np.testing.assert_array_equal(after[0], known)
    assert after[1] == place
    assert np.abs(data[known] - 500).mean() < 5


@pytest.mark.parametrize("axes", ["YXC", "YXZ", "XYC", None])
def test_declared_axes_are_honoured_and_missing_ones_guessed(axes):
    data = noisy(48, 64, 2) + np.array([0, 60], "u1")
    tifffile.imwrite(
        "a.tif", data, photometric="minisblack", metadata={"axes": axes} if axes else {}
    )
    assert ("--axes" in denoise("a.tif")) == (axes is None)
    result = tifffile.imread("out/a.tif")
    assert result.shape == data.shape
    assert is_smooth(result, (0, 1))
    assert np.abs(result.mean((0, 1)) - [120, 180]).max() < 1
    assert "do not fit" in denoise("a.tif", "--axes", "TZCYX", status=1)


@pytest.mark.parametrize("turn", range(1, 9))
@pytest.mark.parametrize("source", ["tif", "png", "jpg", "webp"])
def test_every_conversion_is_shown_the_same_way_up(source, turn):
    data = np.kron(np.arange(6).reshape(2, 3) * 40, np.ones((8, 8))).astype("u1")
    exif = Image.Exif()
    exif[274] = turn
    Image.fromarray(data).save(f"a.{source}", exif=exif, lossless=True)
    plain = Image.fromarray(data)
    plain.getexif()[274] = turn
    expected = np.asarray(ImageOps.exif_transpose(plain))
    for target in ("png", "tif", "jpg"):
        denoise(f"a.{source}", "--strength", 0, to=f"b.{target}")
        with open(f"b.{target}", "rb") as file:
            shown = ImageOps.exif_transpose(Image.open(file)).convert("L")
        np.testing.assert_allclose(shown, expected, atol=3)


@pytest.mark.parametrize("target", ["b.tif", "b.png"])
def test_sidecars_go_along_under_the_new_name(target):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        geotiff("a.tif", noisy(1, 32, 32), np.tri(32, dtype=bool), profile="BASELINE", tfw="YES")
    assert sorted(os.listdir()) == ["a.tfw", "a.tif", "a.tif.aux.xml", "a.tif.msk"]
    assert "passed over" not in denoise(".", to="out")
    denoise("a.tif", to=target)
    for name in ("out/a.tif", target):
        _, known, place = seen_by_gdal(name)
        np.testing.assert_array_equal(known[0], np.tri(32))
        assert place == seen_by_gdal("a.tif")[2]


@pytest.mark.parametrize("smooth", [True, False])
def test_a_palette_keeps_its_masked_pixels(smooth):
    data, colours = noisy(1, 32, 32), np.random.default_rng(1).integers(0, 255, (256, 3))
    data[:, :8] = 0
    geotiff(
        "a.tif",
        data,
        nodata=0,
        colormap={k: (k, k, k) if smooth else tuple(colours[k]) for k in range(256)},
    )
    denoise("a.tif")
    assert (seen_by_gdal("out/a.tif")[1] == (data != 0)).all()


def test_an_internal_mask_is_heeded_and_kept():
    data, mask = noisy(3, 32, 32), np.tri(32, k=8, dtype=bool)
    data[:, ~mask] = 255
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        geotiff("a.tif", data, mask)
    denoise("a.tif")
    result, known, _ = seen_by_gdal("out/a.tif")
    assert (known == mask).all()
    assert (result[:, ~mask] == 255).all()
    assert is_smooth(result[:, mask], 1)


def test_bands_that_are_each_a_jpeg():
    geotiff("a.tif", noisy(3, 48, 40), compress="jpeg", interleave="band", blockysize=16)
    np.testing.assert_allclose(
        255 * tc.io.read("a.tif").pixels, seen_by_gdal("a.tif")[0], atol=1.01
    )
    assert "JPEG compression is replaced" in denoise("a.tif")


def test_tags_are_kept_on_every_page():
    with tifffile.TiffWriter("a.tif") as writer:
        for name, page in zip(("DAPI", "CD3"), noisy(2, 32, 32), strict=True):
            tags = [
                (285, "s", 0, name),
                (34682, "s", 0, "[Scan]\nPixelWidth=1e-09"),
                (33723, 7, 8, b"\x1c\2\5\0\3abc"),
            ]
            tags += [(51123, "s", 0, json.dumps({"Channel": name})), (65000, "2I", 1, (1, 3))]
            writer.write(page, extratags=tags, description=name, software="Scope", metadata=None)
    assert "warning" not in denoise("a.tif")
    with Image.open("a.tif") as old, Image.open("out/a.tif") as new:
        for index in range(2):
            old.seek(index), new.seek(index)
            assert {**new.tag_v2, 273: 0} == {**old.tag_v2, 273: 0}
    assert "PageName" in denoise("a.tif", to="a.npy")


def test_a_tiffs_exif_and_gps_directories_are_kept():
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {34855: 3200, 42036: "A lens", 37500: b"offsets in here"}
    exif[ExifTags.IFD.GPSInfo] = {1: "N", 2: (47.0, 22.0, 0.0)}
    Image.fromarray(noisy(32, 32)).save("a.tif", exif=exif.tobytes())
    assert "MakerNote is dropped" in denoise("a.tif")
    with Image.open("out/a.tif") as new:
        assert new.getexif().get_ifd(ExifTags.IFD.Exif) == {34855: 3200, 42036: "A lens"}
        assert new.getexif().get_ifd(ExifTags.IFD.GPSInfo)[2] == (47, 22, 0)


def test_what_described_the_old_pixels_is_dropped_aloud():
    geotiff("a.tif", noisy(1, 64, 64))
    with rasterio.open("a.tif", "r+") as file:
        file.build_overviews([2])
        file.update_tags(1, STATISTICS_MEAN="1", UNIT="m")
    printed = denoise("a.tif")
    assert "overviews" in printed and "statistics" in printed
    with rasterio.open("out/a.tif") as file:
        assert file.tags(1) == {"UNIT": "m"}


def block(marker, body):
    return bytes((0xFF, marker)) + struct.pack(">H", len(body) + 2) + body


def jpeg(**options):
    Image.fromarray(noisy(40, 48, 3)).save(coded := io.BytesIO(), "JPEG", **options)
    return coded.getvalue()


def test_jpeg_blocks_are_kept_but_no_gain_map_is_declared():
    kept = [block(0xED, b"Photoshop 3.0\0caption"), block(0xE5, b"vendor"), block(0xFE, b"note")]
    xmp = b'http://ns.adobe.com/xap/1.0/\0<x><d xmlns:hdrgm="u" hdrgm:Version="1" dc:title="T">'
    xmp += b'<Container:Directory><Container:Item Item:Semantic="GainMap"/>'
    xmp += b"</Container:Directory></d></x>"
    gone = [block(0xE1, xmp), block(0xE2, b"urn:iso:std:iso:ts:21496:-1\0\0\0\0\0")]
    Path("a.jpg").write_bytes(b"\xff\xd8" + b"".join(kept + gone) + jpeg()[2:] + jpeg())
    assert "without its HDR gain map" in denoise("a.jpg")
    written = Path("out/a.jpg").read_bytes()
    assert all(part in written for part in (*kept, b'<x><d dc:title="T"></d></x>'))
    assert b"21496" not in written
    assert "IPTC" in denoise("a.jpg", to="a.png")


def test_an_mpo_gives_its_first_picture_and_says_so():
    frames = [Image.fromarray(noisy(32, 32, 3, level=level)) for level in (60, 200)]
    frames[0].save("a.mpo", save_all=True, append_images=frames[1:])
    assert "further images" in denoise("a.mpo")
    with Image.open("out/a.mpo") as new:
        assert (new.format, round(np.mean(new), -1)) == ("JPEG", 60)


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_marker_but_nothing_more(options):
    data = jpeg(**options)
    Path("a.jpg").write_bytes(data[:-2])
    with pytest.warns(UserWarning, match="end marker"):
        pixels = tc.io.read("a.jpg").pixels.permute(1, 2, 0)
    np.testing.assert_allclose(255 * pixels, Image.open(io.BytesIO(data)), atol=1e-3)
    for cut in {
        len(data) - 12,
        len(data) - 150,
        data.rfind(b"\xff\xda"),
        data.rfind(b"\xff\xd1"),
    } - {-1}:
        Path("a.jpg").write_bytes(data[:cut])
        with pytest.raises(ValueError, match="truncated"):
            tc.io.read("a.jpg")


def test_png_chunks_are_kept_unless_png_forbids_it():
    info = PngImagePlugin.PngInfo()
    info.add(b"prVt", b"mine")
    info.add(b"caBX", b"signature")
    Image.fromarray(noisy(32, 32)).save("a.png", pnginfo=info)
    assert "caBX chunk is dropped" in denoise("a.png")
    assert Image.open("out/a.png").private_chunks == [(b"prVt", b"mine")]


def test_a_mixed_folder_is_all_done_and_the_rest_is_counted():
    os.mkdir("in")
    names = ["a.png", "b.jfif", "c.gif", "d.pgm", "e.jp2", "f.avif", "g.j2k", "h.ppm"]
    for name in names:
        Image.fromarray(noisy(32, 32, *[3] * (name[0] in "abeh"))).save(f"in/{name}", quality=95)
    tifffile.imwrite("in/i.btf", noisy(32, 32), bigtiff=True)
    for name in ("no suffix", "wrong.jpg"):
        Path("in", name).write_bytes(Path("in/a.png").read_bytes())
    images = sorted(os.listdir("in"))
    for name in ("x.txt", "y.TXT", "BM.csv", ".hidden.png"):
        Path("in", name).write_text("BM and P1 are not signatures", "utf-8")
    printed = denoise("in", to="out")
    assert "11 done, 0 skipped, 0 failed; passed over 2 .txt, 1 hidden, 1 .csv" in printed
    for name in images:
        with Image.open(f"in/{name}") as old, Image.open(f"out/{name}") as new:
            assert (new.format, new.size) == (old.format, old.size)
            assert is_smooth(np.asarray(new.convert("L")))
    named = command(
        "denoise", *(f"in/{n}" for n in (*images, "x.txt")), "-o", "new", "--method", "tv", status=1
    )
    assert "x.txt: its format is not supported" in named and "11 done, 0 skipped, 1 failed" in named


@pytest.mark.parametrize(
    ("name", "encode", "decode"),
    [
        (
            "a.jp2",
            lambda x: imagecodecs.jpeg2k_encode(x, bitspersample=12),
            imagecodecs.jpeg2k_decode,
        ),
        (
            "a.avif",
            lambda x: imagecodecs.avif_encode(x, 100, bitspersample=12),
            imagecodecs.avif_decode,
        ),
        (
            "a.ppm",
            lambda x: b"P6\n# note\n32 32\n4095\n" + x.astype(">u2").tobytes(),
            lambda b: np.frombuffer(b.removeprefix(b"P6\n# note\n32 32\n4095\n"), ">u2").reshape(
                32, 32, 3
            ),
        ),
    ],
)
def test_deep_colour_keeps_its_counts(name, encode, decode):
    Path(name).write_bytes(encode(noisy(32, 32, 3, level=3000, dtype="u2")))
    denoise(name)
    result = decode(Path("out", name).read_bytes())
    assert abs(result.mean() - 3000) < 4
    assert is_smooth(result, (0, 1))


def test_plain_netpbm():
    Path("a.pbm").write_bytes(b"P1\n3 2 # size\n010\n1 1 0")
    Path("a.pgm").write_bytes(b"P2 2 1 15 3 15")
    for name in ("a.pbm", "a.pgm"):
        tc.io.write(f"new-{name}", image := tc.io.read(name))
        np.testing.assert_allclose(255 * image.pixels[0], Image.open(name).convert("L"), atol=1e-3)
        np.testing.assert_array_equal(Image.open(f"new-{name}"), Image.open(name))


def test_links_are_followed_alike_and_never_in_circles():
    for name in ("in/a.png", "elsewhere/b.png"):
        os.makedirs(os.path.dirname(name))
        Image.fromarray(noisy(16, 16)).save(name)
    for link, target in (
        ("linked", "../elsewhere"),
        ("loop", "."),
        ("up", ".."),
        ("c.png", "a.png"),
    ):
        os.symlink(target, f"in/{link}")
    for index, source in enumerate(("in", "in/**/*.png", "in/**", "in/*")):
        assert "3 done, 0 skipped, 0 failed; passed over 2 looping link" in denoise(
            source, to=f"o{index}"
        )
        assert Path(f"o{index}/linked/b.png").exists()


@pytest.mark.parametrize("flags", [(), ("--format", "tif")])
def test_names_that_differ_only_in_case_stay_apart(flags):
    os.mkdir("in")
    for name in ("a.png", "A.png", "A.bmp"):
        Image.fromarray(noisy(16, 16)).save(f"in/{name}")
    if len(os.listdir("in")) < 3:
        pytest.skip("this file system cannot hold both names")
    denoise("in", *flags, to="out")
    assert len({name.casefold() for name in os.listdir("out")}) == 3


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_header_affine_scaling_and_type(name, kind):
    affine = np.array([[0, -1, 0, 9], [1, 0, 0, -4], [0, 0, 2.5, 7], [0, 0, 0, 1]])
    volume = kind(2 * noisy(20, 24, 6, 2, dtype="i2"), affine)
    volume.header.set_slope_inter(0.5, 100)
    volume.header["descrip"] = "a scan"
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"more"))
    nibabel.save(volume, name)
    denoise(name)
    old, new = nibabel.load(name), nibabel.load(f"out/{name}")
    assert (new.header, new.header.extensions) == (old.header, old.header.extensions)
    assert (new.dataobj.slope, new.dataobj.inter) == (0.5, 100)
    expected = tc.denoise(
        old.get_fdata()[..., 1].T, 12, method="tv", volume=True, spacing=(2.5, 1, 1)
    )
    np.testing.assert_allclose(new.get_fdata()[..., 1].T, expected, atol=0.26)
    command("segment", name, "-o", "mask.nii.gz")
    mask = nibabel.load("mask.nii.gz")
    assert (mask.get_data_dtype(), mask.shape, mask.affine.tolist()) == (
        "u1",
        old.shape,
        affine.tolist(),
    )


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_volume_means_the_z_axis_with_the_files_spacing(flavour):
    def write(axes, data):
        sizes = {
            "PhysicalSizeZ": 1500,
            "PhysicalSizeZUnit": "nm",
            "PhysicalSizeX": 0.5,
            "PhysicalSizeY": 0.5,
        }
        facts = {"axes": axes} | ({"spacing": 1.5, "unit": "um"} if flavour == "imagej" else sizes)
        tifffile.imwrite("a.tif", data, resolution=(2, 2), metadata=facts, **{flavour: True})

    write("TZCYX", data := noisy(2, 5, 2, 20, 24, dtype="f4"))
    for flags, options in (
        ((), {"volume": True, "spacing": (3, 1, 1)}),
        (("--spacing", "1,1,1"), {"volume": True}),
    ):
        denoise("a.tif", *flags)
        expected = tc.denoise(data[1, :, 0], 12, method="tv", **options)
        np.testing.assert_allclose(tifffile.imread("out/a.tif")[1, :, 0], expected, atol=0.01)
    for method, flags in (("tv", ["--no-volume"]), ("gaussian-curvature", [])):
        denoise("a.tif", "--method", method, *flags)
        expected = tc.denoise(data[1, 2, 0], 12, method=method)
        np.testing.assert_allclose(tifffile.imread("out/a.tif")[1, 2, 0], expected, atol=0.01)
    write("TYX", data[0, :, 0])
    for flags in ((), ("--volume",)):
        assert ("no Z" in denoise("a.tif", *flags)) == bool(flags)
        expected = tc.denoise(data[0, 2, 0], 12, method="tv")
        np.testing.assert_allclose(tifffile.imread("out/a.tif")[2], expected, atol=0.01)


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("kind", ["colour", "small", "unrelated"])
def test_a_preview_beside_the_data_is_dropped_but_no_other_page(kind, first):
    counts = noisy(48, 64, level=2000, dtype="u2") + np.arange(64, dtype="u2") // 32 * 400
    other = {
        "colour": np.dstack([(counts // 16).astype("u1")] * 3),
        "small": (counts[::2, ::2] // 16).astype("u1"),
        "unrelated": noisy(24, 32).T.copy(),
    }[kind]
    with tifffile.TiffWriter("a.tif") as writer:
        for page in (other, counts)[:: 1 if first else -1]:
            writer.write(page, metadata=None)
    if kind == "unrelated":
        assert "pages differ" in denoise("a.tif", status=1)
    else:
        assert "previews are dropped" in denoise("a.tif")
        with Image.open("out/a.tif") as new:
            assert (new.n_frames, new.size, new.mode) == (1, (64, 48), "I;16")
            assert is_smooth(np.asarray(new)[:, :28]) and abs(np.mean(new) - 2200) < 2
