"""The loop that all recipes share: workers, waits, the time limit, and the scripts in train/."""

import pickle
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import torchcurv as tc
from scripts import scenes
from tests.helpers import Count, command, two_ranks
from tests.training.test_train import SMALL_NET, configure, images  # noqa: F401
from torchcurv._utils.archive import write_archive
from torchcurv.training import _loop, _restoration
from torchcurv.training._config import read_config
from torchcurv.training._data import Dataset
from torchcurv.training._feed import moved
from torchcurv.training._optimiser import Optimiser
from train import fit_estimator, fit_prior

KINDS = ["mri", "ct", "reduction", "blur", "deblur", "mask"]
INVERSE = {"name": "Reconstructor", "width": 4, "stages": 1}


def assert_same(first, second, name="checkpoint"):
    files = (load_file(f"{folder}/{name}.safetensors") for folder in (first, second))
    torch.testing.assert_close(*files, rtol=0, atol=0)


def late_at(monkeypatch, last):
    monkeypatch.setattr(_loop, "_is_late", lambda _, step, __: step == last)


def test_workers_make_the_same_batches():
    for workers in (0, 2):
        run = configure(SMALL_NET, noise={"kind": "mixed"}, steps=4, batch=2, workers=workers)
        command(*run, "-o", workers)
    assert_same(0, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_measurement_pickles_and_moves_with_its_operator(kind):
    config = read_config(Path(configure(INVERSE, operator={"kind": kind, "kernel": 5})[1]))
    data = pickle.loads(pickle.dumps(Dataset(config)))
    restorer = _restoration._Restorer(_restoration._new_model(config))
    batch = data.batch(1, 0)
    torch.testing.assert_close(restorer(pickle.loads(pickle.dumps(batch))), restorer(batch))
    assert all(x.is_meta for x in moved(batch, torch.device("meta")).measured.tensors)


@pytest.mark.parametrize(
    "settings",
    [
        {"model": SMALL_NET | {"profiled": True}, "noise": {"kind": "mixed"}, "optimiser": "muon"},
        {"model": {"name": "ElasticaSplitting", "num_iters": 2}},
        *({"model": INVERSE, "operator": {"kind": kind, "kernel": 5}} for kind in KINDS),
    ],
)
def test_a_step_does_not_wait_for_the_device(settings, monkeypatch):
    config = read_config(Path(configure(**settings, batch=2)[1]))
    model, data = _restoration._new_model(config), Dataset(config)
    objective = _restoration._Restoration(model, data, torch.device("cpu"))
    optimiser, batch = _restoration._optimiser(model, config.train), data.batch(1, 0)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    with Count() as count:
        objective(batch)["loss"].backward()
        optimiser.step(0)
    # Adam reads its count of steps for each parameter, which it keeps on the host.
    assert count.waits == sum(name.endswith(".step") for name in optimiser.tensors())


def test_the_gradient_is_clipped_and_on_a_gpu_zeroed_if_it_is_not_finite(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    first, second = (torch.nn.Parameter(torch.ones(shape)) for shape in ((2, 2), ()))
    optimiser = Optimiser([([first, second], 1)], lambda _: 0.1, clip=1.0)
    first.grad, second.grad = torch.full((2, 2), 2.0), torch.tensor(torch.inf)
    assert not optimiser.step(0) and (first == 1).all() and second == 1
    first.grad, second.grad = torch.full((2, 2), 2.0), torch.tensor(3.0)
    assert optimiser.step(1)
    assert (first.grad[0, 0].item(), second.grad.item()) == pytest.approx((0.4, 0.6))


def test_a_run_stops_when_its_time_is_up_and_resumes_to_the_same_result():
    command(*configure(SMALL_NET, steps=6), "-o", "whole")
    for step, flags in ((1, []), (2, ["--resume"])):
        printed = command(*configure(SMALL_NET, steps=6, minutes=1e-9), "-o", "parts", *flags)
        assert f"step {step}: the time is up" in printed
    command(*configure(SMALL_NET, steps=6), "-o", "parts", "--resume")
    assert_same("whole", "parts")
    assert_same("whole", "parts", "weights")


@pytest.mark.slow
def test_two_ranks_stop_at_the_same_step():
    model = {"name": "TotalVariation", "num_iters": 1}
    done = two_ranks(*configure(model, steps=10**6, minutes=1e-9, workers=1), "-o", "run")
    assert done.returncode == 0 and "step 20: the time is up" in done.stderr, done.stderr


@pytest.fixture
def photos():
    for index, image in enumerate(scenes.portrait(True)[:, 40:136, 30:222].chunk(2, 2)):
        tc.io.write(f"photos/{index}.png", image)
    return ["--data", "photos", "--device", "cpu", "--steps", "3"]


@pytest.fixture
def small_problems(monkeypatch):
    """Few iterations on one kind of problem."""
    monkeypatch.setattr(fit_prior, "SHAPES", ((24, 2),))
    monkeypatch.setattr(fit_prior, "KINDS", {"mask": 1})
    monkeypatch.setattr(fit_prior, "UNTRACED", (2,))
    monkeypatch.setattr(fit_prior, "TRACED", (3,))
    return ["--held-out", "1"]


def test_the_energys_recipe_learns_and_resumes_exactly(photos, small_problems, monkeypatch):
    fit_prior.main([*photos, *small_problems, "-o", "whole"])
    late_at(monkeypatch, 1)
    fit_prior.main([*photos, *small_problems, "-o", "parts"])
    start = tc.load("parts/curvature-prior.safetensors").state_dict()
    fit_prior.main([*photos, *small_problems, "-o", "parts"])
    assert_same("whole", "parts")
    learned = load_file("whole/checkpoint.safetensors")
    name = "levels.0.filters.taps"
    assert not torch.equal(learned[f"model.mean.{name}"], start[name])


def test_a_refinement_does_not_resume_at_the_rate_of_a_fresh_run(
    photos, small_problems, monkeypatch
):
    tc.save(tc.CurvaturePrior.pretrained(), "start.safetensors")
    late_at(monkeypatch, 1)
    fit_prior.main([*photos, *small_problems, "-o", "run", "--start", "start.safetensors"])
    with pytest.raises(SystemExit, match="--start has changed"):
        fit_prior.main([*photos, *small_problems, "-o", "run"])


def test_the_energys_recipe_resumes_a_checkpoint_with_no_optimiser(photos, small_problems):
    shipped = tc.CurvaturePrior.pretrained().state_dict()
    state = {f"model.{k}.{name}": shipped[name] for k in ("now", "mean") for name in shipped}
    write_archive(Path("run/checkpoint.safetensors"), "checkpoint", state, step=3)
    fit_prior.main([*photos, *small_problems, "-o", "run"])
    torch.testing.assert_close(tc.load("run/curvature-prior.safetensors").state_dict(), shipped)


def test_a_prior_of_format_1_and_its_optimiser_go_on():
    """It had one slope for each row of a pool, and no rule."""
    prior, x = tc.CurvaturePrior(), torch.rand(1, 1, 12, 12)
    rows = {f"levels.{k}.pool_slopes": torch.randn(3, n) for k, n in enumerate((24, 40, 48))}
    old = prior.state_dict() | rows | {"format_version": torch.tensor(1)}
    prior.load_state_dict({name: value for name, value in old.items() if name != "rule"})
    slopes, stored = prior.levels[0].pool_slopes, rows["levels.0.pool_slopes"]
    assert (slopes == stored[..., None]).all() and prior.format_version == 2
    optimiser = Optimiser([([slopes], 1)], lambda _: 0.1, 1.0)
    moments = {"exp_avg": stored, "exp_avg_sq": stored**2, "step": torch.tensor(5.0)}
    optimiser.restore({f"optimiser.0.0.{name}": value for name, value in moments.items()})
    prior(x).backward()
    assert optimiser.step(5) and (slopes != stored[..., None]).all()


@pytest.mark.parametrize("kind", fit_prior.KINDS)
def test_the_energy_gets_a_gradient_through_each_kind_of_problem(kind, monkeypatch):
    monkeypatch.setattr(fit_prior, "SHAPES", ((24, 2),))
    prior = tc.CurvaturePrior.pretrained()
    task = fit_prior.problem([scenes.portrait(True)], 0, kind=kind)._replace(untraced=1, traced=3)
    fit_prior.Energy(prior, [], 0)(pickle.loads(pickle.dumps(task)))["loss"].backward()
    gradient = prior.levels[0].filters.taps.grad
    assert gradient.isfinite().all() and gradient.any()


def test_the_estimators_recipe_learns_and_resumes_exactly(photos, monkeypatch):
    small = [*photos, "--grey", "4", "--colour", "0", "--dense", "2", "--specimens", "2"]
    fit_estimator.main([*small, "-o", "whole", "--workers", "1"])
    late_at(monkeypatch, 1)
    for _ in range(2):
        fit_estimator.main([*small, "-o", "parts"])
    files = [load_file(f"{folder}/checkpoint.safetensors") for folder in ("whole", "parts")]
    torch.testing.assert_close(*files, rtol=0, atol=1e-6)
    assert files[0]["optimiser.0.0.step"] == 3
