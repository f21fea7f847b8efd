import json
import re
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcurv as tc
from scripts import scenes
from tests.helpers import command, two_ranks
from torchcurv.solvers import BY_NAME
from torchcurv.training import _loop
from torchcurv.training._config import read_config

SMALL_NET = {"name": "CurvNet", "width": 8, "num_iters": 1}


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, image in enumerate(scenes.portrait()[0, 60:108, 30:222].chunk(4, 1)):
        tc.io.write(f"clean/{index}.png", image)


def configure(model, data=(), noise=(), **train):
    tables = {
        "model": model,
        "data": {"clean": "clean", "patch": 24, **dict(data)},
        "noise": dict(noise),
        "train": {"steps": 12, "batch": 4, "validate_every": 4, **train},
    }
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{k} = {json.dumps(v)}" for k, v in table.items())]
    Path("run.toml").write_text("\n".join(lines), "utf-8")
    return "train", "run.toml"


def gain(printed):
    values = [float(v) for v in re.findall(r"held-out PSNR (\S+) dB", printed)]
    return values[-1] - values[0]


@pytest.mark.parametrize("name", BY_NAME)
def test_every_solver_learns_from_a_poor_start(name):
    model, data, noise = {"name": name, "num_iters": 5}, {}, {}
    if name == "ElasticaLogits":  # Trained on logits, with the same ones free of noise as targets.
        model |= {"a": 0.002, "b": 0.002, "tau": 0.1}
    elif "Segmentation" in name:
        for index in range(4):
            truth = scenes.shapes(48).rot90(index)
            tc.io.write(f"masks/{index}.png", truth)
            tc.io.write(f"noisy/{index}.npy", tc.noise.gaussian(truth, 0.6, seed=index))
        model, data = model | {"a": 0.05}, {"clean": "masks", "noisy": "noisy", "patch": 40}
    elif "BCA" in name:
        model, noise = model | {"lam1": 100, "lam2": 50}, {"kind": "poisson-gaussian"}
    else:
        model |= {"alpha": 0.02} if name == "GaussianCurvature" else {"a": 0.005}
    assert gain(command(*configure(model, data, noise, steps=20, lr=0.15), "-o", "run")) > 0.5
    start = BY_NAME[name](**{k: v for k, v in model.items() if k != "name"})
    learned = tc.load("run/weights.safetensors")
    for parameter in set(learned.learnable) - ({"r3"} if name == "ElasticaALM" else set()):
        assert abs(getattr(learned, parameter) / getattr(start, parameter) - 1) > 1e-3


@pytest.mark.parametrize(
    "kind", ["speckle", "mask", "camera", "sensor", "log-speckle", "linear-speckle"]
)
def test_other_degradations(kind):
    model = {"name": "TotalVariation", "a": 0.5, "num_iters": 5, "per_iteration": True}
    noise = {"kind": kind} | ({"sigma": 0.05} if kind == "linear-speckle" else {})
    assert gain(command(*configure(model, noise=noise, lr=0.2), "-o", "run")) > 0.5
    assert tc.load("run/weights.safetensors").a.shape == (5,)


@pytest.mark.parametrize("model", [SMALL_NET, {"name": "ElasticaSplitting", "num_iters": 5}])
def test_a_result_is_logged_and_denoises(model):
    command(*configure(model), "-o", "run")
    logs = EventAccumulator("run/logs").Reload().Tags()
    assert {"train/loss", "train/psnr", "validation/psnr"} < set(logs["scalars"])
    assert {"parameters/lam", "parameters/tau"} < set(logs["scalars"])
    assert logs["images"]
    noisy = tc.noise.gaussian(tc.io.read("clean/0.png").pixels, 0.1, seed=0)
    tc.io.write("noisy.npy", 1000 * noisy)
    command(
        "denoise",
        "noisy.npy",
        "-o",
        "out.npy",
        "--weights",
        "run/weights.safetensors",
        "--sigma",
        100,
    )
    learned = tc.load("run/checkpoint.safetensors")
    expected = learned(noisy, 0.1) if model is SMALL_NET else learned(noisy)
    assert tc.metrics.psnr(tc.io.read("out.npy").pixels / 1000, expected) > 60


@pytest.mark.parametrize("optimiser", ["adam", "muon"])
def test_a_killed_run_resumes_to_the_same_result(monkeypatch, optimiser):
    run = configure(SMALL_NET, {"zoom": [0.8, 1.2]}, optimiser=optimiser)
    command(*run, "-o", "whole")
    batch = _loop.Dataset.batch

    def killed(self, step, rank):
        if step == 7:
            raise KeyboardInterrupt
        return batch(self, step, rank)

    with monkeypatch.context() as patch:
        patch.setattr(_loop.Dataset, "batch", killed)
        command(*run, "-o", "broken", status=130)
    assert "holds a run" in command(*run, "-o", "broken", status=1)
    assert "step 4:" in command(*run, "-o", "broken", "--resume")
    files = [load_file(f"{folder}/checkpoint.safetensors") for folder in ("whole", "broken")]
    torch.testing.assert_close(*files, rtol=0, atol=0)
    changed = configure(SMALL_NET, {"zoom": [0.8, 1.2]}, optimiser=optimiser, seed=1)
    assert "train.seed has changed" in command(*changed, "-o", "broken", "--resume", status=1)


def test_a_non_finite_loss_never_reaches_the_checkpoint(monkeypatch):
    factors, loss = iter([1, torch.nan, 1, 1] + [torch.nan] * 20), _loop._loss
    monkeypatch.setattr(_loop, "_loss", lambda *arguments: loss(*arguments) * next(factors))
    printed = command(*configure(SMALL_NET, steps=20), "-o", "run", status=1)
    assert "step 2: skipped" in printed
    assert "not finite for 10 steps" in printed
    saved = load_file("run/checkpoint.safetensors")
    assert all(value.isfinite().all() for value in saved.values())
    assert saved["optimiser.0.0.step"] == 3


@pytest.mark.slow
def test_two_ranks_average_their_gradients(monkeypatch):
    run = configure({"name": "TotalVariation", "a": 0.01, "num_iters": 3}, lr=0.1)
    done = two_ranks(*run, "-o", "ranks")
    assert done.returncode == 0, done.stderr
    batch = _loop.Dataset.batch

    def both(self, step, rank):
        halves = [batch(self, step, rank)[:3] for rank in (0, 1)]
        return _loop.Batch(*map(torch.cat, zip(*halves, strict=True)))

    monkeypatch.setattr(_loop.Dataset, "batch", both)
    command(*run, "-o", "single")
    torch.testing.assert_close(
        *(load_file(f"{f}/weights.safetensors") for f in ("ranks", "single"))
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stpes": 3}, "did you mean train.steps?"),
        ({"lr": "0.1"}, "train.lr='0.1' must be a number"),
        ({"noise": {"sigma": [0.2, 0.1]}}, "[low, high]"),
        ({"noise": {"kind": "mask"}}, "missing="),
        ({"data": {"clean": "absent"}}, "not a folder"),
        ({"data": {"noisy": "."}}, "no partner"),
        ({"model": {"name": "Net"}}, "model.name='Net'"),
        ({"model": {"name": "BCA", "b": 1}}, "'b'"),
    ],
)
def test_mistakes_in_the_configuration_are_named(settings, words):
    assert words in command(*configure(**{"model": SMALL_NET, **settings}), "-o", "run", status=1)
    assert not Path("run").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_configuration_saved_on_windows(encoding):
    path = Path(configure(SMALL_NET)[1])
    expected = read_config(path)
    path.write_text(path.read_text("utf-8"), encoding=encoding, newline="\r\n")
    assert read_config(path) == expected


def test_the_shipped_recipes_are_valid():
    recipes = list((Path(__file__).parents[2] / "train").glob("*.toml"))
    assert recipes
    for recipe in recipes:
        assert isinstance(_loop._new_model(read_config(recipe, Path("clean"))), tc.CurvNet)


@pytest.mark.parametrize("start", ["shipped", "shipped-plain", "first/weights.safetensors"])
def test_fine_tuning_starts_from_the_weights_that_it_is_given(start):
    model, mixed = {"name": "CurvNet", "profiled": True}, {"kind": "mixed"}
    tc.save(tc.CurvNet(profiled=True), "first/weights.safetensors")
    command(*configure(model, noise=mixed, steps=2, lr=1e-7, loss="gain", start=start), "-o", "run")
    source = tc.load(start) if "/" in start else tc.CurvNet.pretrained(profiled=start == "shipped")
    tuned = tc.load("run/weights.safetensors").state_dict()
    torch.testing.assert_close(
        {name: tuned[name] for name in source.state_dict()},
        dict(source.state_dict()),
        atol=1e-5,
        rtol=0,
    )
    for other, words in ((SMALL_NET, "does not fit"), ({"name": "BCA"}, "holds a CurvNet")):
        assert words in command(*configure(other, start=start), "-o", "other", status=1)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("cuFFT error: CUFFT_ALLOC_FAILED", "lower train.batch"),
        ("CUDA error: unspecified launch failure", "--resume"),
    ],
)
def test_a_full_or_dead_device_is_reported_in_a_line(monkeypatch, words, said):
    def fail(*_):
        raise RuntimeError(words)

    monkeypatch.setattr(_loop, "_loss", fail)
    assert said in command(*configure(SMALL_NET), "-o", "run", status=1)
