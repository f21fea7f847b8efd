import contextlib
import errno
import json
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchcurv as tc
from scripts import scenes
from tests.helpers import command, two_ranks
from torchcurv._utils.ranks import backend_for
from torchcurv.cli._devices import Link
from torchcurv.cli._tasks import Task
from torchcurv.cli._work import Part

CLEAN = 40 + 170 * scenes.portrait()[0, 64:112, 96:160].numpy()
NOISY = (CLEAN + 12 * np.random.default_rng(0).standard_normal(CLEAN.shape)).round().astype("u1")


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(*names, data=NOISY):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(data).save(name, lossless=True)


def tree(folder):
    return sorted(p.relative_to(folder).as_posix() for p in Path(folder).rglob("*") if p.is_file())


def error(found):
    return np.sqrt(np.mean((found - CLEAN) ** 2))


@pytest.mark.filterwarnings("ignore:.*alpha channel looks like data")
def test_every_lossless_form_gives_the_same_result():
    save("in/a.png", "in/b.bmp", "in/c.webp", "in/d.tif")
    save("in/rgba.png", data=np.dstack([NOISY] * 4))
    save("in/deep.png", data=NOISY.astype("u2") * 257)
    Image.fromarray(NOISY).convert("P").save("in/palette.png")
    np.save("in/float.npy", NOISY / 255)
    tifffile.imwrite("in/white.tif", NOISY, photometric="miniswhite")
    tifffile.imwrite("in/stack.tif", np.stack([NOISY] * 3), photometric="minisblack")
    tifffile.imwrite(
        "in/bands.tif", np.dstack([NOISY] * 3), photometric="minisblack", planarconfig="contig"
    )
    command("denoise", "in", "-o", "out")
    assert tree("out") == tree("in")
    expected = tc.denoise(NOISY.astype("f4"))
    assert error(expected) < 0.7 * error(NOISY)
    for name in tree("out"):
        assert np.abs(255 * tc.io.read(f"out/{name}").pixels.numpy() - expected).max() < 0.6, name
    np.testing.assert_array_equal(np.asarray(Image.open("out/rgba.png"))[..., 3], NOISY)


def test_twelve_bit_counts_and_sigma_in_the_files_own_unit():
    save("counts.png", data=NOISY.astype("u2") * 16)
    command("denoise", "counts.png", "-o", "out.png", "--sigma", 12 * 16)
    expected = tc.denoise(NOISY.astype("f4"), 12)
    np.testing.assert_allclose(np.asarray(Image.open("out.png")) / 16, expected, atol=0.1)


@pytest.mark.parametrize(("dtype", "hole"), [("f4", np.nan), ("f4", -3.4e38), ("i2", -9999)])
def test_nodata_is_left_alone_and_does_not_leak(dtype, hole):
    land = NOISY.astype(dtype)
    land[:10, :20] = hole
    tifffile.imwrite("land.tif", land, extratags=[(42113, "s", 0, str(hole))])
    command("smooth-surface", "land.tif", "-o", "out.tif")
    result = tifffile.imread("out.tif")
    np.testing.assert_array_equal(result[:10, :20], land[:10, :20], strict=True)
    result[:10, :20] = CLEAN[:10, :20]
    assert error(result) < 0.8 * error(NOISY)


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("denoise", ["--method", "elastica", "--tile", 128], {"method": "elastica"}),
        ("denoise", ["--strength", 0.6, "--outliers"], {"strength": 0.6, "outliers": True}),
        ("despeckle", ["--logarithmic"], {"logarithmic": True}),
        ("denoise-poisson-gaussian", ["--peak", 2, "--sigma", 9], {"peak": 2, "sigma": 9}),
        ("despeckle", ["--variance", 0.01], {"variance": 0.01}),
        ("smooth-surface", [], {}),
        ("deblur", ["--kernel", "kernel.npy"], {"kernel": np.ones((3, 2))}),
        ("segment", ["--a", 0.5], {"a": 0.5}),
    ],
)
def test_each_subcommand_is_its_task(name, flags, options):
    save("a.png")
    np.save("kernel.npy", np.ones((3, 2)))
    command(name, "a.png", "-o", "out.png", *flags, "--compare")
    expected = getattr(tc, name.replace("-", "_"))(NOISY, **options) * (
        255 if name == "segment" else 1
    )
    assert np.abs(np.asarray(Image.open("out.png")) - expected.astype(int)).max() <= 1
    assert Image.open("out.png.compare.png").width > 1000


def test_masks_of_every_kind():
    hole = np.zeros(NOISY.shape, "u1")
    hole[10:14] = 1
    save("in/a.png")
    save("ones.png", data=hole)
    save("masks/a.bmp", data=255 * hole)
    save("red.png", data=np.dstack((255 * hole, 0 * hole, 0 * hole)))
    save("layer.png", data=np.dstack((0 * hole, 255 * hole)))
    Image.open("red.png").quantize(2).save("palette.png")
    for mask in ("ones.png", "masks", "red.png", "layer.png", "palette.png"):
        command("inpaint", "in", "--mask", mask, "-o", "out", "--overwrite")
        assert (
            np.abs(np.asarray(Image.open("out/a.png")) - tc.inpaint(NOISY, hole).astype(int)).max()
            <= 1
        )
    save("small.png", data=hole[:20])
    assert "mask's are 1×20×64" in command(
        "inpaint", "in", "--mask", "small.png", "-o", "new", status=1
    )


def test_the_tree_is_mirrored_and_names_never_collide():
    wanted = ["A B.PNG", "sub/x.png", "sub/x.tif", "übung/[1]/x.png"]
    save(*(f"in/{name}" for name in wanted), "in/.hidden.png", "in/.cache/x.png", "other/x.png")
    Path("in/notes.txt").write_text("not an image", "utf-8")
    run = ("denoise", "--method", "tv")
    for _ in range(2):
        command(*run, "in", "-o", "in/out", "--overwrite")
        assert tree("in/out") == wanted
    command(*run, "in/sub/x.png", "other", "in/notes.txt", "-o", "two", status=1)
    assert tree("two") == ["in/sub/x.png", "other/x.png"]
    command(*run, "in/s*/**/*.*", "-o", "flat", "--format", "tif")
    assert tree("flat") == ["sub/x.png.tif", "sub/x.tif"]
    assert "one file" in command(*run, "in", "-o", "all.png", status=1)
    assert "No such file" in command(*run, "absent*.png", "-o", "none", status=1)


def test_nothing_is_overwritten_unasked_and_resume_skips():
    save("in/a.png", "in/b.png")
    before = Path("in/a.png").read_bytes()
    assert "its own output" in command("denoise", "in", "-o", "in", status=1)
    save("out/a.png")
    assert "exists" in command("denoise", "in/a.png", "-o", "out", status=1)
    assert "1 done, 1 skipped" in command("denoise", "in", "-o", "out", "--resume")
    assert Path("in/a.png").read_bytes() == Path("out/a.png").read_bytes() == before
    command("denoise", "in", "-o", "in", "--overwrite")
    assert error(np.asarray(Image.open("in/a.png"))) < 0.7 * error(NOISY)


def test_bad_files_are_named_as_text_and_the_rest_go_on():
    save("in/good.png")
    save("in/large.png", data=np.tile(NOISY, 2))
    Path("in/[bold]\x1b[31m.png").touch()
    Path("in/cut.png").write_bytes(Path("in/good.png").read_bytes()[:300])
    flags = "--report", "report.jsonl", "--max-pixels", NOISY.size
    printed = command("denoise", "in", "-o", "out", *flags, status=1)
    for words in (r"[bold]\x1b[31m.png: it is empty", "cut.png: it is truncated", "over the limit"):
        assert words in printed
    assert tree("out") == ["good.png"]
    lines = [json.loads(line) for line in Path("report.jsonl").read_text("utf-8").splitlines()]
    assert sorted(line["status"] for line in lines) == ["done", "failed", "failed", "failed"]


def test_equal_sizes_are_batched_and_split_when_memory_runs_out(monkeypatch):
    save(*(f"in/{i}.png" for i in (0, 1, 3, 4)))
    save("in/2.png", data=NOISY[:30])
    sizes, solve = [], Task.solve

    def limited(self, works, *arguments):
        sizes.append(len(works))
        if len(works) > 2:
            raise torch.OutOfMemoryError("mock")
        return solve(self, works, *arguments)

    monkeypatch.setattr(Task, "solve", limited)
    command("denoise", "in", "-o", "out")
    assert (sizes, tree("out")) == ([4, 2, 2, 1], tree("in"))


def test_only_long_jobs_are_fused():
    task = Task("denoise", {"method": "elastica"})
    cpu, cuda, mps = map(torch.device, ("cpu", "cuda", "mps"))
    assert not task.repays_fusing(cpu, 512 * 512, 1)
    assert task.repays_fusing(cpu, 5000 * 512 * 512, 1250)
    # A GPU is through those files before it has compiled, unless each is a batch of its own.
    assert not task.repays_fusing(cuda, 5000 * 512 * 512, 80)
    assert task.repays_fusing(cuda, 5000 * 512 * 512, 5000)
    assert task.repays_fusing(cuda, 20_000 * 12_000_000, 1)
    assert not task.repays_fusing(mps, 20_000 * 12_000_000, 20_000)


@pytest.mark.parametrize(
    ("fault", "words", "status"),
    [
        (OSError(errno.ENOSPC, "No space left"), "disk is full", 1),
        (KeyboardInterrupt(), "interrupted", 130),
    ],
)
def test_a_full_disk_or_ctrl_c_leaves_no_part(monkeypatch, fault, words, status):
    def fail(_):
        raise fault

    save("in/a.png")
    monkeypatch.setattr("os.fsync", fail)
    assert words in command("denoise", "in", "-o", "out", status=status)
    assert tree("out") == []


def test_mistakes_in_flags():
    save("a.png")
    run = ("denoise", "a.png", "-o")
    assert "not finite" in command(*run, "b.png", "--sigma", "nan", status=2)
    assert "neither a folder" in command(*run, "b.heic", status=1)
    assert "not a safetensors" in command(*run, "b.png", "--weights", "a.png", status=1)
    absent = "mps" if torch.cuda.is_available() else "cuda"
    assert "not available" in command(*run, "b.png", "--device", absent, status=1)
    assert tree(".") == ["a.png"]


@pytest.mark.slow
def test_two_ranks_share_the_files_and_finish_despite_a_bad_one():
    save(*(f"in/{i}.png" for i in range(1, 6)))
    Path("in/0.png").touch()
    done = two_ranks("denoise", "in", "-o", "out", "--report", "report.jsonl")
    assert done.returncode != 0
    assert "2 done, 0 skipped, 1 failed" in done.stderr
    assert "3 done, 0 skipped, 0 failed" in done.stderr
    assert len(tree("out")) == 5
    assert len(Path("report.jsonl").read_text("utf-8").splitlines()) == 6


def test_help_does_not_import_torch():
    line = [sys.executable, "-X", "importtime", "-m", "torchcurv", "denoise", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "--sigma" in done.stdout
    assert "click" in imported
    assert not {"torch", "numpy"} & imported


@pytest.mark.slow
def test_the_demo_draws_a_new_picture():
    Path("torchcurv-demo.png").write_text("mine", "utf-8")
    rows = [line.split() for line in command("demo").splitlines() if " dB" in line]
    psnr, scan = ({row[0]: float(row[1]) for row in part} for part in (rows[:4], rows[4:]))
    assert scan["zero-filled"] + 2 < scan["tv"] < scan["default"]
    assert psnr["noisy"] + 2 < psnr["elastica"] < psnr["curvnet"]
    assert Image.open("torchcurv-demo-2.png").width > 1000
    assert Path("torchcurv-demo.png").read_text("utf-8") == "mine"


def test_photon_counts_under_zero_keep_their_level():
    dark = torch.randn(32, 32).numpy()
    np.save("dark.npy", dark)
    np.save("sunk.npy", dark - 3)
    command("denoise-poisson-gaussian", "dark.npy", "sunk.npy", "-o", "out")
    assert np.load("out/dark.npy").min() >= 0
    assert abs(np.load("out/sunk.npy").mean() + 3) < 0.2


def test_the_report_says_what_was_found_and_removed():
    save("in/noisy.png")
    save("in/drawn.png", data=(255 * scenes.shapes(48)).byte().numpy())
    printed = command("denoise", "in", "-o", "out", "--report", "report.jsonl")
    assert printed.count("next to nothing") == 1
    assert "drawn.png: next to nothing was removed" in printed
    drawn, noisy = sorted(
        map(json.loads, Path("report.jsonl").read_bytes().splitlines()), key=lambda r: r["input"]
    )
    assert (drawn["noise"]["sigma"], drawn["removed"]) == (0, 0)
    assert noisy["noise"]["sigma"] == pytest.approx(12, rel=0.15)
    change = np.asarray(Image.open("out/noisy.png")) - NOISY.astype(float)
    assert noisy["removed"] == pytest.approx(np.sqrt(np.mean(change**2)), rel=0.02)


def test_a_reports_cut_line_does_not_spoil_the_next():
    save("a.png")
    Path("report.jsonl").write_bytes(b'{"input": "cu')
    command("denoise", "a.png", "-o", "b.png", "--method", "tv", "--report", "report.jsonl")
    cut, line = Path("report.jsonl").read_bytes().splitlines()
    assert (cut, json.loads(line)["status"]) == (b'{"input": "cu', "done")


def test_a_dead_device_stops_the_job_once(monkeypatch):
    def dead(*_):
        raise RuntimeError("CUDA error: an illegal memory access was encountered\nmore advice")

    save(*(f"in/{i}.png" for i in range(4)))
    monkeypatch.setattr(Task, "solve", dead)
    printed = command("denoise", "in", "-o", "out", status=1)
    assert printed.count("illegal memory access") == 1
    assert "has stopped working" in printed


def test_a_long_volume_shows_its_progress(monkeypatch):
    monkeypatch.setattr("torchcurv.cli._console._LOG_SECONDS", -1)
    np.save("a.npy", np.tile(NOISY[:8, :24], (140, 1, 1)))
    flags = "--volume", "--tile", 128, "--method", "tv", "--sigma", 12
    assert "a.npy: block 1 of 2" in command("denoise", "a.npy", "-o", "b.npy", *flags)


def test_transfers_are_pinned_and_ordered_on_a_stream_of_their_own(monkeypatch):
    """With a mock of CUDA, whose log must hold every wait, in its place."""
    log = mock.Mock()
    cuda, images, result, host = log.cuda, log.images, log.result, log.host
    copying, solving = cuda.Stream.return_value, cuda.current_stream.return_value
    arrival, uploaded = copying.record_event.return_value, images.contiguous().pin_memory().to()
    images.numel.return_value = result.numel.return_value = 4

    @contextlib.contextmanager
    def on(stream):
        log.enter(stream)
        yield
        log.leave()

    cuda.stream = on
    monkeypatch.setattr(torch, "cuda", cuda)
    monkeypatch.setattr(torch, "empty", lambda *_, pin_memory, **__: pin_memory and host)
    log.reset_mock()
    link, part, call = Link(torch.device("cuda", 1)), Part(images, None, None, 1), mock.call
    link.send_ahead(part)
    assert link.receive(part) is uploaded
    assert link.fetch(result)() is host
    upload, expected = call.images.contiguous().pin_memory(), iter(log.mock_calls)
    for step in (
        call.cuda.set_device(link.device),
        call.enter(copying),
        upload.to(link.device, non_blocking=True),
        call.cuda.Stream().record_event(),
        call.leave(),
        call.cuda.current_stream().wait_event(arrival),
        upload.to().record_stream(solving),
        call.cuda.Stream().wait_stream(solving),
        call.enter(copying),
        call.host.copy_(result, non_blocking=True),
        call.result.record_stream(copying),
        call.cuda.Stream().record_event(),
        call.leave(),
        call.cuda.Stream().record_event().synchronize(),
    ):
        assert any(tuple(step) == tuple(made) for made in expected), step


def test_every_worker_thread_names_its_gpu(monkeypatch):
    threads = set()
    monkeypatch.setattr(Link, "enter", lambda _: threads.add(threading.current_thread()))
    save("a.png")
    command("denoise", "a.png", "-o", "b.png")
    assert len(threads) > 1


def test_float64_is_not_narrowed_for_mps():
    heights = 4e6 + torch.rand(1, 1, 4, 4).double()
    assert Link(torch.device("mps")).receive(Part(heights, None, None, 1)) is heights


def test_a_fault_of_one_file_on_the_gpu_does_not_stop_the_job(monkeypatch):
    def fussy(self, works, *arguments, solve=Task.solve):
        if any(work.item.source.stem == "1" for work in works):
            raise torch.AcceleratorError("CUDA error: invalid configuration argument")
        return solve(self, works, *arguments)

    save(*(f"in/{i}.png" for i in range(3)))
    monkeypatch.setattr(Task, "solve", fussy)
    assert "2 done, 0 skipped, 1 failed" in command("denoise", "in", "-o", "out", status=1)


@pytest.mark.parametrize(
    ("nccl", "gpus", "backend"), [(True, 2, "nccl"), (False, 2, "gloo"), (True, 1, "gloo")]
)
def test_gloo_serves_where_nccl_cannot(monkeypatch, nccl, gpus, backend):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: nccl)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    assert backend_for(torch.device("cuda", 0)) == backend
