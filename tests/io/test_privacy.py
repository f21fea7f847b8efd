"""Nothing shows the old pixels, and no file becomes more open than it was."""

import base64
import io
import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import torchcurv as tc
from scripts.dicom import dataset, item
from tests.helpers import command
from torchcurv.io import _previews

pytestmark = pytest.mark.filterwarnings("ignore:.*(old pixels|does not keep)")
RANDOM = np.random.default_rng(0)
PICTURE = Image.fromarray(RANDOM.integers(0, 256, (24, 24, 3), np.uint8))
PICTURE.save(_coded := io.BytesIO(), "JPEG")
SMALL, RAW = _coded.getvalue(), PICTURE.tobytes()
ENCODED = base64.encodebytes(SMALL).replace(b"\n", b"&#xA;")
XMP = (
    b"<x><dc:title>Title</dc:title><xmp:Thumbnails><g:image>%s</g:image></xmp:Thumbnails>" % ENCODED
)
XMP += b'<d GImage:Data="%s"/></x>' % ENCODED
TRACES = SMALL[-200:-170], RAW[300:330], ENCODED[-60:-30], SMALL[-200:-170].hex().encode()[:30]


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shows(name):
    data = Path(name).read_bytes()
    if str(name).endswith("png"):
        data += "".join(Image.open(name).text.values()).replace("\n", "").encode()
    return any(trace in data for trace in TRACES)


def exif(kind, turn=1):
    """The make, a maker note and the orientation, and a preview of this kind."""
    note = b"Nikon\0\2 before" + SMALL * (kind == "maker note") + b"after"
    first = [(271, 2, 4, 0x6D6143), (274, 3, 1, turn), (34665, 4, 1, 50)]
    at = 98 + len(note)
    codes, data = ((273, 279), RAW) if kind == "strips" else ((513, 514), SMALL)
    second = [(codes[0], 4, 1, at), (codes[1], 4, 1, len(data))]
    directories = (first, 68 * (kind in ("jpeg", "strips"))), ([(37500, 7, len(note), 98)], 0)
    parts = [b"Exif\0\0II*\0\x08\0\0\0"]
    for rows, link in (*directories, (second, 0)):
        parts += [struct.pack("<H", len(rows)), *(struct.pack("<HHII", *row) for row in rows)]
        parts.append(struct.pack("<I", link))
    return b"".join(parts) + note + data * (kind != "maker note")


def resources():
    found = (
        (1036, bytes(28) + RAW),
        (1028, b"\x1c\2\5\0\7Caption"),
        (1060, XMP),
        (1058, exif("strips")[6:]),
    )
    return b"".join(
        b"8BIM" + struct.pack(">HHI", code, 0, len(data)) + data + bytes(len(data) % 2)
        for code, data in found
    )


def copied(name, target):
    assert shows(name)
    tc.io.write(target, tc.io.read(name))
    assert not shows(target)
    return Path(target).read_bytes()


@pytest.mark.parametrize("kind", ["jpeg", "strips", "unlinked", "maker note"])
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "avif"])
def test_exif_and_xmp_lose_their_previews_and_nothing_else(suffix, kind):
    for turn, target in ((1, f"b.{suffix}"), (6, f"c.{suffix}"), (1, "d.jpg"), (6, "e.png")):
        PICTURE.rotate(90).save(f"a.{suffix}", exif=exif(kind, turn), xmp=XMP)
        written = copied(f"a.{suffix}", target)
        found = Image.open(target).getexif()
        note = found.get_ifd(34665)[37500]
        assert found[271] == "Cam" and note.startswith(b"Nikon") and note.endswith(b"after")
        assert target[0] in "de" or suffix == "png" or b"<dc:title>Title" in written


BLOCKS = {
    "JFIF": [(0xE0, b"JFIF\0\1\1\0\0\1\0\1\x18\x18" + RAW)],
    "JFXX": [(0xE0, b"JFXX\0\x13\x18\x18" + RAW)],
    "Photoshop": [
        (0xED, b"Photoshop 3.0\0" + part) for part in (resources()[:900], resources()[900:])
    ],
    "extended XMP": [
        (0xE1, b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + part)
        for part in (XMP[:300], XMP[300:])
    ],
    "a preview in parts": [(0xE2, b"FPXR\0" + part) for part in (SMALL[:300], SMALL[300:])],
    "raw thermal data": [(0xE3, 3 * RAW)],
    "comment": [(0xFE, base64.b64encode(SMALL) + ENCODED)],
}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_blocks_of_a_jpeg(name):
    PICTURE.rotate(90).save(plain := io.BytesIO(), "JPEG")
    blocks = [*BLOCKS[name], (0xE5, b"harmless")]
    packed = b"".join(bytes((255, m)) + (len(b) + 2).to_bytes(2) + b for m, b in blocks)
    Path("a.jpg").write_bytes(b"\xff\xd8" + packed + plain.getvalue()[2:])
    assert b"harmless" in copied("a.jpg", "b.jpg")
    if name == "Photoshop":
        assert Image.open("b.jpg").info["photoshop"][1028].endswith(b"Caption")


def test_the_text_and_private_chunks_of_a_png():
    info, profile = PngImagePlugin.PngInfo(), exif("jpeg")
    info.add_itxt("XML:com.adobe.xmp", XMP.decode(), zip=True)
    info.add_text("Raw profile type exif", f"\nexif\n{len(profile):8}\n{profile.hex()}\n", zip=True)
    info.add(b"thMb", SMALL), info.add(b"mkBt", zlib.compress(RANDOM.bytes(5000)))
    PICTURE.rotate(90).save("a.png", pnginfo=info)
    assert b"mkBt" not in copied("a.png", "b.png")
    with Image.open("b.png") as new:
        assert new.getexif()[271] == "Cam" and "Title" in new.text["XML:com.adobe.xmp"]


def test_the_tags_and_sidecars_of_a_tiff_and_the_boxes_of_jpeg_2000():
    values = {700: XMP, 34377: resources(), 37724: b"Adobe Photoshop Document" + RAW, 65000: SMALL}
    tags = [(code, 7, len(data), data) for code, data in values.items()]
    tifffile.imwrite("a.tif", np.zeros((8, 8), "u1"), extratags=tags)
    Path("a.xmp").write_bytes(XMP), Path("a.tif.ovr").write_bytes(RAW)
    assert b"Caption" in copied("a.tif", "b.tif") and not shows("b.xmp")
    tc.io.write("a.tif", tc.io.read("a.tif"), overwrite=True)
    assert not any(map(shows, os.listdir()))

    PICTURE.rotate(90).save("a.jp2")
    with open("a.jp2", "ab") as file:
        for content in (b"JpgTiffExif->JP2" + exif("strips")[6:], bytes(16) + XMP):
            file.write((len(content) + 8).to_bytes(4) + b"uuid" + content)
    assert b"Title" in copied("a.jp2", "b.jp2")


@pytest.mark.parametrize(
    "syntax", [pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian]
)
def test_dicom_icons_at_any_depth(syntax):
    def icon():
        return [item(Rows=24, Columns=72, BitsAllocated=8, PixelData=RAW)]

    tags = dataset(np.zeros((8, 8), "u2"), IconImageSequence=icon())
    tags.ReferencedImageSequence = [item(IconImageSequence=icon(), ReferencedFrameNumber=1)]
    block = tags.private_block(0x0009, "A maker", create=True)
    block.add_new(1, "SQ", icon()), block.add_new(2, "SQ", [item(IconImageSequence=icon())])
    block.add_new(3, "OB", SMALL + bytes(len(SMALL) % 2)), block.add_new(4, "LO", "harmless")
    tags.file_meta.TransferSyntaxUID = syntax
    tags.save_as("a.dcm", enforce_file_format=True)
    assert b"harmless" in copied("a.dcm", "b.dcm")
    assert pydicom.dcmread("b.dcm").ReferencedImageSequence[0].ReferencedFrameNumber == 1


def test_damaged_exif_never_raises_and_keeps_no_preview():
    for _ in range(300):
        data = bytearray(exif("jpeg")[6:])
        for at in RANDOM.integers(0, 100, 3):
            data[at] = RANDOM.integers(256)
        assert SMALL[:700] not in _previews.from_exif(bytes(data))


def test_words_and_tables_are_not_taken_for_pictures():
    ramp = np.arange(0, 1 << 16, 8)
    tables = ramp.astype(">u2").tobytes(), ramp.astype("<u2").tobytes(), RANDOM.bytes(1 << 20)
    for data in (b"From a GIF89a file, see /9j/x", *tables):
        assert _previews.erased(data) == data


@pytest.mark.skipif(os.name != "posix", reason="other systems have no such permissions")
def test_a_replaced_file_keeps_its_permissions_and_a_new_one_has_at_most_its_sources():
    def modes(*names):
        return [os.stat(name).st_mode & 0o777 for name in names]

    PICTURE.save("a.png"), Path("a.xmp").write_bytes(b"<x/>")
    dataset(np.zeros((8, 8), "u2")).save_as("a.dcm", enforce_file_format=True)
    for name, mode in (("a.png", 0o640), ("a.xmp", 0o600), ("a.dcm", 0o600)):
        os.chmod(name, mode)
    run, before = ("denoise", "a.png", "a.dcm", "--method", "tv", "--sigma", 5), os.umask(0o022)
    try:
        command(*run, "-o", "out", "--compare")
        names = "a.png", "a.png.compare.png", "a.xmp", "a.dcm"
        assert modes(*(f"out/{name}" for name in names)) == [0o640, 0o640, 0o600, 0o600]
        os.chmod("a.png", 0o666)
        command(*run, "-o", ".", "--overwrite")
        assert modes("a.png", "a.dcm") == [0o666, 0o600]
        tc.io.write("b.tif", tc.io.read("a.png"))
        assert modes("b.tif") == [0o644]
    finally:
        os.umask(before)
