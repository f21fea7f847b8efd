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
from torchcurv.noise._simulate import Random
from torchcurv.solvers import BY_NAME
from torchcurv.training import _mixture, _restoration
from torchcurv.training._config import Config, Data, Noise, Operator, Train, read_config
from torchcurv.training._data import Batch, Dataset
from torchcurv.training._operators import measure
from torchcurv.training._scenes import stained_cells
from torchcurv.training._start import start_from

SMALL_NET = {"name": "CurvNet", "width": 8, "num_iters": 1}


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, image in enumerate(scenes.portrait()[0, 60:108, 30:222].chunk(4, 1)):
        tc.io.write(f"clean/{index}.png", image)


def configure(model, data=(), noise=(), operator=(), **train):
    tables = {
        "model": model,
        "data": {"clean": "clean", "patch": 24, **dict(data)},
        "noise": dict(noise),
        "operator": dict(operator),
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
    elif name == "LearnedCurvature":
        model |= {"lam": 3.0, "learnable": ["lam", "scale", "noise", "tau"]}
    elif "BCA" in name:
        model, noise = model | {"lam1": 100, "lam2": 50}, {"kind": "poisson-gaussian"}
    else:
        model |= {"alpha": 0.02} if name == "GaussianCurvature" else {"a": 0.005}
    assert gain(command(*configure(model, data, noise, steps=20, lr=0.15), "-o", "run")) > 0.5
    start = BY_NAME[name](**{k: v for k, v in model.items() if k != "name"})
    learned = tc.load("run/weights.safetensors")
    for parameter in set(learned.learnable) - ({"r3"} if name == "ElasticaALM" else set()):
        assert abs(getattr(learned, parameter) / getattr(start, parameter) - 1) > 1e-3


def test_a_curvature_prior_learns_through_an_operator():
    model = {"name": "LearnedCurvature", "num_iters": 4, "lam": 1, "learnable": ["lam", "prior"]}
    arguments = configure(model, (), {"sigma": 0.1}, {"kind": "mask"}, lr=0.03)
    assert gain(command(*arguments, "-o", "run")) > 0.2
    before, after = tc.CurvaturePrior.pretrained(), tc.load("run/weights.safetensors").prior
    assert not torch.equal(before.levels[0].filters.taps, after.levels[0].filters.taps)


@pytest.mark.parametrize("name", ["CurvaturePrior", "LearnedCurvature"])
def test_the_shipped_energy_starts_as_good_as_the_task(name):
    tables = {"name": name}, (), {"sigma": 0.01}, {"kind": "ct", "views": 0.3}
    arguments = configure(*tables, start="shipped", steps=1, batch=2)
    first = float(re.findall(r"held-out PSNR (\S+) dB", command(*arguments, "-o", "run"))[0])
    (batch,) = Dataset(read_config(Path("run.toml"))).validation()
    task = tc.reconstruct(batch.noisy, sigma=0.0025, method="learned-curvature", **batch.keywords())
    assert first > tc.metrics.psnr(task, batch.clean) - 0.5
    assert type(tc.load("run/weights.safetensors")).__name__ == name
    assert "step 1" in command(*arguments, "-o", "run", "--resume")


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
    batch = Dataset.batch

    def killed(self, step, rank):
        if step == 7:
            raise KeyboardInterrupt
        return batch(self, step, rank)

    with monkeypatch.context() as patch:
        patch.setattr(Dataset, "batch", killed)
        command(*run, "-o", "broken", status=130)
    assert "holds a run" in command(*run, "-o", "broken", status=1)
    assert "step 4:" in command(*run, "-o", "broken", "--resume")
    files = [load_file(f"{folder}/checkpoint.safetensors") for folder in ("whole", "broken")]
    torch.testing.assert_close(*files, rtol=0, atol=0)
    changed = configure(SMALL_NET, {"zoom": [0.8, 1.2]}, optimiser=optimiser, seed=1)
    assert "train.seed has changed" in command(*changed, "-o", "broken", "--resume", status=1)


def test_a_non_finite_loss_never_reaches_the_checkpoint(monkeypatch):
    factors, loss = iter([1, torch.nan, 1, 1] + [torch.nan] * 20), _restoration._loss
    monkeypatch.setattr(_restoration, "_loss", lambda *arguments: loss(*arguments) * next(factors))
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
    batch = Dataset.batch

    def both(self, step, rank):
        halves = [batch(self, step, rank)[:3] for rank in (0, 1)]
        return Batch(*map(torch.cat, zip(*halves, strict=True)))

    monkeypatch.setattr(Dataset, "batch", both)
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
        ({"operator": {"kind": "mri"}}, "operator="),
        ({"operator": {"kind": "pet"}}, "operator.kind='pet'"),
        ({"operator": {"kind": "deblur"}}, "is for a Reconstructor"),
        ({"operator": {"views": 0.2}}, "operator.kind is not set"),
        ({"model": {"name": "Reconstructor"}}, "needs an operator.kind"),
        ({"model": {"name": "TotalVariation", "spatial_dims": 3}}, "has no slices"),
        ({"data": {"clean": "", "noisy": "clean"}}, "show different things"),
        ({"model": {"name": "Net"}}, "model.name='Net'"),
        ({"model": {"name": "BCA", "b": 1}}, "'b'"),
    ],
)
def test_mistakes_in_the_configuration_are_named(settings, words):
    assert words in command(*configure(**{"model": SMALL_NET, **settings}), "-o", "run", status=1)
    assert not Path("run").exists()


MODEL = '[data]\nclean = "clean"\n[model]\nname = "TotalVariation"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("a = " + "{b = " * 5000 + "1" + "}" * 5000, "nested too deeply"),
        ("[model" + ".a" * 1500 + "]", "model.a is a table inside"),
        ("[model" + ".prior" * 1500 + "]", "model.prior.prior is a table inside"),
        ("[model.train]\nsteps = 3", "model.train is a table inside"),
        ("[[train]]\nsteps = 3", "train must be a table"),
        ("[train.lr]", "train.lr is a table inside"),
        ("a = [[0.1]]", "a list of lists"),
        ("a = 2024-01-01", "a date"),
        ("a = 1" + "0" * 400, "model.a is too large"),
        ("a = 1" + "0" * 5000, "digits"),
        ("num_iters = 1_000_000_000_000", "model.num_iters is too large"),
        ("[train]\nlr = 1e300", "train.lr is too large"),
        ("[train]\nbatch = 1_000_000_000_000", "train.batch is too large"),
        ("[noise]\nsigma = [0, 1" + "0" * 400 + "]", "noise.sigma is too large"),
        ('[operator]\nkind = "ct"\nviews = 1e9', "operator.views is too large"),
    ],
    ids=lambda text: text[:24],
)
def test_a_misplaced_table_or_a_huge_number_gets_one_line(text, words):
    Path("run.toml").write_text(MODEL + text, "utf-8")
    printed = command("train", "run.toml", "-o", "run", status=1).splitlines()
    assert [words in line for line in printed if not line.startswith("step")] == [True]


@pytest.mark.parametrize("change", ["no checkpoint", "saved by hand", "another run", "damaged"])
def test_resuming_leaves_weights_that_are_not_its_own(change):
    model, weights = {"name": "TotalVariation", "a": 0.005}, Path("run/weights.safetensors")
    command(*configure(model, minutes=1e-9), "-o", "run")
    if change == "no checkpoint":
        Path("run/checkpoint.safetensors").unlink()
    elif change == "saved by hand":
        tc.save(tc.TotalVariation(0.3), weights)
    elif change == "another run":
        command(*configure(model, steps=1), "-o", "other")
        Path("other/weights.safetensors").replace(weights)
    else:
        weights.write_bytes(b"notes")
    before, run = weights.read_bytes(), (*configure(model), "-o", "run", "--resume")
    assert "--overwrite" in command(*run, status=1) and weights.read_bytes() == before
    assert "wrote" in command(*run, "--overwrite") and tc.load(weights).a < 0.1


def test_resuming_claims_only_what_it_wrote():
    run = *configure({"name": "TotalVariation", "a": 0.005}, steps=2), "-o", "run", "--resume"
    weights = Path("run/weights.safetensors")
    assert "wrote" in command(*run)
    before = weights.stat().st_mtime_ns
    assert "wrote" not in command(*run) and weights.stat().st_mtime_ns == before
    weights.unlink()
    assert "wrote" in command(*run)
    assert tc.load(weights).a == tc.load("run/checkpoint.safetensors").a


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
        model = _restoration._new_model(read_config(recipe, Path("clean")))
        assert isinstance(model, tc.Reconstructor if "reconstructor" in recipe.name else tc.CurvNet)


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


def test_training_for_deblur_runs_the_network_as_the_task_does():
    x, model = scenes.portrait()[None, :, 90:130, 100:140], tc.Reconstructor(width=4, stages=2)
    seen = measure("deblur", x, Operator(kernel=(7, 7)), 0, Random(0))
    kernel = seen.keywords()["psf"]
    torch.testing.assert_close(seen.data, torch.conv2d(x, kernel.flip(2, 3)))
    assert torch.equal(seen.target, x[..., 3:-3, 3:-3])
    y = tc.noise.gaussian(seen.data, 0.02)
    y = (y - y.mean()) / y.std(correction=0)  # The unit in which the task works.
    found = _restoration._Restorer(model)(Batch(y, seen.target, torch.tensor([0.1]), measured=seen))
    torch.testing.assert_close(
        found, tc.deblur(y, kernel[0, 0], 0.1, method=model), atol=1e-4, rtol=0
    )
    found.sum().backward()
    assert all(p.grad is not None for p in model.parameters())  # As DDP demands.


def test_a_controller_learns_ten_times_as_fast_and_keeps_its_place_in_a_checkpoint():
    model = tc.Reconstructor(width=4, stages=1)
    before = [p.detach().clone() for p in model.parameters()]
    optimiser = _restoration._optimiser(model, Train(steps=1, lr=0.001, clip=1e9))
    for index, parameter in enumerate(model.parameters()):
        parameter.grad = torch.full_like(parameter, index + 1.0)
    assert optimiser.step(0)
    stored = optimiser.tensors()
    for index, (name, parameter) in enumerate(model.named_parameters()):
        rate = 0.01 if name.startswith("controller") else 0.001
        assert (before[index] - parameter).mean().item() == pytest.approx(rate, rel=0.01)
        assert stored[f"optimiser.0.{index}.exp_avg"].mean() == pytest.approx((index + 1) / 10)


@pytest.mark.parametrize("start", ["shipped", "shipped-profiled"])
def test_a_reconstructor_of_any_length_starts_from_shipped_weights(start):
    model = tc.Reconstructor(stages=4)
    start_from(start, model)
    source = tc.Reconstructor.pretrained()
    prior = source.prior if start == "shipped" else tc.CurvNet.pretrained(profiled=True)
    assert torch.equal(model.prior.network.tail.weight, prior.network.tail.weight)
    assert model.prior.solver.tau[0] == prior.solver.tau[0] and not model.prior.fast_colour
    every_third = torch.equal(model.controller.offsets, source.controller.offsets[::3])
    assert every_third == (start == "shipped")


def test_a_part_that_the_start_lacks_is_silent_and_one_that_the_model_lacks_is_refused():
    start, x = tc.CurvNet(width=8, profiled=True), torch.rand(1, 1, 24, 24)
    deeper = tc.CurvNet(width=8, profiled=True, deep_grey=True)
    tc.save(start, "start.safetensors")
    start_from("start.safetensors", deeper)
    assert deeper.deep_grey
    torch.testing.assert_close(deeper(x, 0.1), start(x, 0.1))
    tc.save(deeper, "deeper.safetensors")
    with pytest.raises(ValueError, match="does not fit"):
        start_from("deeper.safetensors", start)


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

    monkeypatch.setattr(_restoration, "_loss", fail)
    assert said in command(*configure(SMALL_NET), "-o", "run", status=1)


@pytest.mark.parametrize("kind", ["mri", "ct", "reduction", "blur", "mask"])
def test_a_solver_and_the_network_learn_an_inverse_problem(kind):
    problem = {"operator": {"kind": kind, "kernel": 5, "complex": 0.3}, "noise": {"sigma": 0.02}}
    model = {"name": "TotalVariation", "a": 0.5, "num_iters": 3}
    assert gain(command(*configure(model, **problem, lr=0.4, steps=6), "-o", "tv")) > 0.5
    network = {"name": "Reconstructor", "width": 4, "stages": 1}
    command(*configure(network, **problem, steps=2), "-o", "net")
    assert tc.load("net/checkpoint.safetensors").controller.offsets.any()


@pytest.mark.parametrize("operator", [{}, {"kind": "blur", "kernel": 3}])
def test_a_solver_of_volumes_learns_on_volumes(operator, monkeypatch):
    tc.io.write("stacks/a.tif", torch.stack([scenes.shapes(32)[None]] * 10))
    model = {"name": "TotalVariation", "a": 0.003, "num_iters": 4, "spatial_dims": 3}
    shapes, loss = set(), _restoration._loss
    monkeypatch.setattr(_restoration, "_loss", lambda *a: shapes.add(a[1].shape) or loss(*a))
    run = configure(model, {"clean": "stacks", "patch": 8}, operator=operator, lr=0.3)
    assert gain(command(*run, "-o", "run")) > 1
    assert shapes == {(4, 1, 8, 8, 8)}


@pytest.mark.parametrize("names", [["a.1.npy", "a.2.npy"], ["a/1.npy", "a/2.npy"], ["a.tif"]])
def test_noise2noise_learns_what_clean_targets_would_teach(names):
    clean = scenes.portrait()[:, 60:188, 60:188]
    frames = torch.stack([tc.noise.gaussian(clean, 0.1, seed=k) for k in range(3)])
    for k, name in enumerate(names):
        tc.io.write(f"noisy/{name}", frames[k] if len(names) > 1 else frames[:2])
    model = {"name": "TotalVariation", "a": 0.02, "num_iters": 8, "learnable": "a"}
    command(
        *configure(model, {"clean": "", "noisy": "noisy"}, steps=30, lr=0.3, validate_every=30),
        "-o",
        "run",
    )
    best = max(tc.metrics.psnr(tc.TotalVariation(a)(frames[2]), clean) for a in (0.05, 0.07, 0.1))
    assert tc.metrics.psnr(tc.load("run/weights.safetensors")(frames[2]), clean) > best - 0.3


def test_noise2noise_is_not_taught_that_a_specimen_bleaches():
    clean = scenes.portrait()[:, 60:188, 60:188]
    for k, gain in enumerate((1.0, 0.85, 0.7)):
        tc.io.write(f"noisy/{k}.npy", tc.noise.gaussian(0.1 + gain * clean, 0.02, seed=k))
    model = {"name": "TotalVariation", "learnable": True}
    for sample in Dataset(Config(model, Data(noisy="noisy"), Noise(), Train())).samples:
        change = sample.target - sample.noisy
        assert change.mean().abs() < 0.001 and change.std() < 0.032


def test_a_run_that_only_does_harm_says_so_and_keeps_its_start(monkeypatch):
    loss = _restoration._loss
    monkeypatch.setattr(_restoration, "_loss", lambda *arguments: -loss(*arguments))
    run = configure({"name": "TotalVariation", "a": 0.05, "num_iters": 5}, lr=0.3)
    assert "no better than its start" in command(*run, "-o", "run")
    best, last = (tc.load(f"run/{name}.safetensors").a for name in ("weights", "checkpoint"))
    assert best.item() == pytest.approx(0.05) and last < 0.03


@pytest.mark.parametrize("task", ["despeckle", "denoise-poisson-gaussian"])
def test_the_other_denoising_tasks_take_trained_models(task):
    x = tc.noise.speckle(tc.io.read("clean/0.png").pixels, 0.02, seed=0)
    tc.io.write("x.npy", x)
    function, solver = getattr(tc, task.replace("-", "_")), tc.BCAf(num_iters=5)
    tc.save(solver, "w.safetensors")
    command(task, "x.npy", "-o", "y.npy", "--weights", "w.safetensors")
    torch.testing.assert_close(tc.io.read("y.npy").pixels, solver(x))
    assert (
        tc.metrics.psnr(function(x, method=tc.CurvNet.pretrained(profiled=True)), function(x)) > 35
    )


def test_grey_and_the_most_detailed_of_several_crops(tmp_path):
    image = torch.zeros(3, 64, 64)
    image[..., :24] = torch.rand(3, 64, 24)
    for name in "ab":
        tc.io.write(tmp_path / f"photos/{name}.png", image)
    spreads = []
    for crops in (1, 8):
        data = Data(str(tmp_path / "photos"), patch=16, crops=crops, grey=True)
        clean = Dataset(Config(SMALL_NET, data, Noise(), Train(batch=32))).batch(1, 0).clean
        assert clean.shape == (32, 1, 16, 16)
        spreads.append(clean.std((1, 2, 3)).mean())
    assert spreads[1] > 1.5 * spreads[0]


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_share_of_the_patches_gets_a_fine_texture(tmp_path, share):
    for name in "ab":
        tc.io.write(tmp_path / f"walls/{name}.png", torch.full((1, 48, 48), 0.5))
    data = Data(str(tmp_path / "walls"), patch=32, textured=share)
    clean = Dataset(Config(SMALL_NET, data, Noise(), Train(batch=64))).batch(1, 0).clean
    assert (clean.std((1, 2, 3)) > 0.003).float().mean() == pytest.approx(share, abs=0.15)
    with pytest.raises(ValueError, match=r"data\.textured is for clean images"):
        Config(SMALL_NET, Data("walls", textured=0.1), Noise("mixed"), Train())


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_share_of_the_mixture_is_stained_cells(share, monkeypatch):
    cells = []
    monkeypatch.setattr(
        _mixture, "stained_cells", lambda *a: cells.append(stained_cells(*a)) or cells[-1]
    )
    data = Data("clean", patch=32, cells=share)
    batch = Dataset(Config(SMALL_NET, data, Noise("mixed"), Train(batch=64))).batch(0, 0)
    assert len(cells) / 64 == pytest.approx(share, abs=0.15) and batch.noisy.isfinite().all()
    assert all(x.min() >= 0 and x.max() == 1 for x in cells)
    with pytest.raises(ValueError, match=r"data\.cells is for noise\.kind='mixed'"):
        Config(SMALL_NET, Data("clean", cells=0.1), Noise(), Train())


def test_a_stray_grey_file_leaves_the_others_their_colour():
    tc.io.write("clean/rgb.png", scenes.portrait(True)[:, 100:148, 100:148])
    data = Dataset(read_config(Path(configure(SMALL_NET, {"validation": 0.2})[1])))
    targets = [sample.target for sample in (*data.samples, *data.held_out)]
    assert sum(bool(x.std(0).mean() > 0.01) for x in targets) == 1
    assert data.batch(0, 0).clean.shape[1] == 3
