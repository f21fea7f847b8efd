"""Any TIFF comes back with all its data processed and all else equal, or says what is not."""

import random
import warnings

import numpy as np
import pytest
import tifffile

import torchcurv as tc

_PLACES = {273, 278, 279, 324, 325}  # Where the strips and tiles lie is the writer's to choose.
_NAMED = {259: "compression", 317: "compression", 50674: "compression", 347: "compression"}


def draw(dice):
    """An array, which of its samples are alpha, and tifffile's options."""
    dtype = np.dtype(dice.choice(["u1", "u1", "i1", "u2", "i2", "u4", "f2", "f4", "f8"]))
    photometric = dice.choice(
        ["minisblack", "minisblack", "miniswhite", "rgb", "separated", "palette"]
    )
    base = {"rgb": 3, "separated": 4}.get(photometric, 1)
    extras = [dice.choice([0, 0, 1, 2]) for _ in range(dice.choice([0, 0, 1, 3]))]
    options = {"byteorder": dice.choice("<>"), "bigtiff": dice.random() < 0.2, "extratags": []}
    if photometric == "palette":
        dtype, extras = np.dtype(dice.choice(["u1", "u2"])), []
        options["colormap"] = np.linspace(0, 65535, 256**dtype.itemsize).astype("u2") * np.ones(
            (3, 1), "u2"
        )
    count, planar = base + len(extras), dice.random() < 0.5
    axes = dice.choice(["YX", "YX", "ZYX", "TCYX"] + ["YXC", "XY", "CXYZ"] * (count == 1))
    if count > 1:
        axes = axes.replace("YX", "SYX" if planar else "YXS")
        options |= {"planarconfig": "separate" if planar else "contig", "extrasamples": extras}
    sizes = {"T": 2, "Z": 3, "C": 2, "Y": 18, "X": 21, "S": count}
    data = (
        np.random.default_rng(dice.getrandbits(32))
        .integers(10, 100, [sizes[a] for a in axes])
        .astype(dtype)
    )
    alpha = np.array([False] * base + [kind > 0 for kind in extras]).reshape(
        [count if a == "S" else 1 for a in axes]
    )
    codec = dice.choice([None, "lzw", "zlib", "zstd", "packbits", "lzma", "lerc"])
    if codec == "lerc" and (dtype == "f2" or options["byteorder"] == ">"):
        codec = None
    nodata = dice.random() < 0.4
    if nodata:
        data.flat[::7] = 5
        options["extratags"].append((42113, "s", 0, "5", False))
    options["extratags"].append((274, "H", 1, dice.randint(1, 8), False))
    options |= {"compression": codec, "predictor": codec in ("lzw", "zlib") and dice.random() < 0.5}
    options |= {"tile": (16, 16) if dice.random() < 0.3 else None, "photometric": photometric}
    return data, alpha | (data == 5), axes, options


def tags(path):
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        found = [{t.code: t.astuple()[3] for t in p.tags if t.code not in _PLACES} for p in pages]
        return found, (tiff.byteorder, tiff.is_bigtiff)


@pytest.mark.parametrize("seed", range(120))
def test_every_data_sample_is_processed_and_all_else_is_equal(seed, tmp_path):
    data, fixed, axes, options = draw(random.Random(seed))
    old, new = tmp_path / "a.tif", tmp_path / "b.tif"
    tifffile.imwrite(old, data, metadata={"axes": axes}, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        image = tc.io.read(old)
        count = 1 if data.dtype.kind == "f" else 1 / np.iinfo(data.dtype).max
        tc.io.write(new, image.pixels + 2 * count, like=image)
    said = " ".join(str(w.message) for w in caught)
    turned = options["extratags"][-1][3] > 4
    assert image.pixels.shape[-2:] == ((21, 18) if turned else (18, 21))
    change = tifffile.imread(new).astype(float) - data
    np.testing.assert_array_equal(change, np.where(fixed, 0, 2))
    (before, header), (after, new_header) = tags(old), tags(new)
    assert header == new_header
    for was, now in zip(before, after, strict=True):
        for code in (code for code in was.keys() | now.keys() if was.get(code) != now.get(code)):
            assert _NAMED.get(code, f"tag {code}") in said
