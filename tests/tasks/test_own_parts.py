"""A user's own prior, likelihood, operator and solver, in the layer and in the tasks."""

import ast
import warnings
from pathlib import Path

import deepinv
import numpy as np
import pylops
import pytest
import torch
import torch.nn.functional as F
from scipy import optimize

import torchcurv as tc
from scripts import scenes
from tests.helpers import command
from torchcurv.metrics import psnr
from torchcurv.training._operators import radon

close = torch.testing.assert_close
X = 0.1 + 0.8 * scenes.portrait()[None, :, 100:124, 110:134]
KEEP = torch.rand(24, 24, generator=torch.Generator().manual_seed(0)) < 0.6
MASK = KEEP.mul, KEEP.mul
NOISY = tc.noise.gaussian(X, 0.05, seed=0)
TASKS = {
    "denoise": lambda **own: tc.denoise(NOISY, **own),
    "inpaint": lambda **own: tc.inpaint(X, ~KEEP, **own),
    "deblur": lambda **own: tc.deblur(NOISY, torch.ones(2, 2), **own),
    "reconstruct": lambda **own: tc.reconstruct(KEEP * NOISY, MASK, **own),
}
every_task = pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)


def huber(u, scale):
    squares = sum(d**2 for d in tc.ops.grad(u))
    return scale * (squares + (0.3 * scale) ** 2).sqrt().flatten(1).sum(1)


def minimiser(energy, start):
    def both(x):
        x = torch.tensor(x).view_as(start).requires_grad_()
        value = energy(x).sum()
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    found = optimize.minimize(both, start.flatten().numpy(), jac=True, method="L-BFGS-B", tol=1e-14)
    return torch.tensor(found.x).view_as(start)


def log_cosh(seen, y):
    return 0.01 * ((seen - y) / 0.1).cosh().log().flatten(1).sum(1)


def student(seen, y):
    return 0.005 * (1 + (seen - y) ** 2 / 0.01).log().flatten(1).sum(1)


def squares(seen, y):
    return (seen - y).square().flatten(1).sum(1) / 2


@pytest.mark.parametrize(
    ("likelihood", "misfit", "model"),
    [
        ("gaussian", squares, torch.clone),
        ("robust", student, torch.clone),
        (log_cosh, log_cosh, torch.clone),
        ("gaussian", squares, torch.tanh),
    ],
)
def test_the_layer_reaches_scipys_minimum(likelihood, misfit, model):
    y, scale = model(NOISY[..., :8, :8].double()), torch.tensor(0.05).double()
    layer = tc.LearnedCurvature(prior=huber, likelihood=likelihood, num_iters=150).double()
    found = layer(y, model, init=y, linear=model is torch.clone)
    close(found, minimiser(lambda u: huber(u, scale) + misfit(model(u), y), y), atol=1e-3, rtol=0)


def test_counts_reach_scipys_minimum_with_the_prior_on_their_root():
    y = torch.poisson(60 * X[..., :8, :8]).double()

    def energy(v):
        mean = v**2 + 0.1
        return huber(v, 0.6) + 0.5 * (mean - (y + 0.1) * mean.log()).sum()

    layer = tc.LearnedCurvature(prior=huber, likelihood="poisson", num_iters=150).double()
    close(layer(y), minimiser(energy, y.sqrt()) ** 2, atol=0.02, rtol=0)


@every_task
def test_a_subclass_is_what_runs(task):
    class Tripled(tc.CurvaturePrior):
        def forward(self, u, scale, **options):
            return self.factor * super().forward(u, scale, **options)

    own, shipped = Tripled.pretrained().requires_grad_(False), tc.CurvaturePrior.pretrained()
    own.factor = 1
    with torch.no_grad():
        assert psnr(task(prior=own), plain := task(prior=shipped)) > 55
        own.factor = 0.01
        assert psnr(task(prior=own), plain) < 50


@pytest.mark.parametrize("prior", [huber, deepinv.optim.TVPrior()], ids=["function", "deepinv"])
def test_another_prior_restores_in_any_unit(prior):
    u = tc.denoise(NOISY, 0.05, prior=prior)
    assert psnr(u, X) > psnr(NOISY, X) + 1
    assert psnr(tc.denoise(500 * NOISY, 25.0, prior=prior) / 500, u) > 40
    with torch.inference_mode():
        assert psnr(tc.reconstruct(KEEP * NOISY, MASK, 0.05, prior=prior), X) > 22


def test_a_priors_own_tensors_get_their_gradient():
    def run(weight):
        layer = tc.LearnedCurvature(prior=lambda u, s: weight * huber(u, s), num_iters=3).double()
        return layer(NOISY[..., :6, :6].double())

    assert torch.autograd.gradcheck(run, torch.tensor(0.8).double().requires_grad_())
    assert not run(0.8).requires_grad


def test_a_solver_runs_as_it_is_set_up():
    tv = tc.TotalVariation(0.03, num_iters=5)
    close(TASKS["reconstruct"](method=tv), tv(KEEP * NOISY, MASK))
    close(TASKS["inpaint"](method=tv), torch.where(KEEP, X, tv(X, missing=~KEEP)))
    strong = TASKS["deblur"](method=tc.TotalVariation(1.0))
    assert strong.std() < 0.7 * TASKS["deblur"](method=tv).std()
    data = tc.DataTerm.build(KEEP * NOISY, MASK)
    close(tv(data), tv(KEEP * NOISY, MASK))
    with pytest.raises(TypeError, match="beside a data term"):
        tv(data, bounds=(0, 1))


@every_task
def test_a_wrong_model_gets_one_line_that_says_what_is_accepted(task):
    for words, own in (
        ("function energy", {"prior": "tv"}),
        ("function energy", {"prior": tc.TotalVariation()}),
        ("function energy", {"prior": deepinv.optim.PnP(tc.Denoiser())}),
        ("one value for each", {"prior": lambda u, scale: u}),
        ("drop method", {"prior": huber, "method": "tv"}),
        ("goes in as prior=", {"method": huber}),
    ):
        with pytest.raises((TypeError, ValueError), match=words) as caught:
            task(**own)
        assert "\n" not in str(caught.value)


def test_a_likelihood_of_ones_own_needs_no_level():
    y = NOISY + 3 * (torch.rand_like(X) < 0.03)
    run = lambda own: psnr(tc.reconstruct(y, torch.clone, shape=(24, 24), likelihood=own), X)  # noqa: E731
    assert min(run("robust"), run(lambda *both: 50 * student(*both))) > run("gaussian") + 4
    with pytest.raises(ValueError, match="'robust', or a function"):
        run("laplace")


@pytest.mark.parametrize("photons", [False, True])
def test_the_layer_for_some_data_is_as_good_as_the_task(photons, tmp_path):
    x, blur = (
        80 * X * (torch.arange(24) > 9),
        lambda u: F.avg_pool2d(F.pad(u, (1,) * 4, "circular"), 3, 1),
    )
    y = torch.poisson(blur(x)) if photons else blur(x) + torch.randn_like(x)
    layer = tc.LearnedCurvature.for_data(y, operator=(blur, blur))
    task = tc.reconstruct(y, (blur, blur), method="learned-curvature")
    assert psnr(layer(y, (blur, blur)) / 80, x / 80) > psnr(task / 80, x / 80) - 0.2
    assert (layer.likelihood != "gaussian") == photons
    tc.save(layer, tmp_path / "w.safetensors")
    close(tc.load(tmp_path / "w.safetensors")(y, (blur, blur)), layer(y, (blur, blur)))


def test_a_nonlinear_operator_is_solved_or_refused():
    y = tc.noise.gaussian(torch.tanh(2 * X), 0.003, seed=0)
    physics = deepinv.physics.Physics(lambda u, **_: torch.tanh(2 * u))
    flat = torch.full_like(X, 0.3)
    assert psnr(tc.reconstruct(y, physics, init=flat), X) > 38
    for layer in (tc.TotalVariation(), tc.Reconstructor(width=4, stages=1)):
        with pytest.raises(ValueError, match="needs a linear operator"):
            layer(y, physics, init=flat)
    with pytest.raises(ValueError, match="linear=False"):
        tc.reconstruct(y, lambda u: u + u**2, init=flat)


def test_the_gradient_of_a_task_that_finds_its_noise_follows_a_finite_difference():
    y = (KEEP * NOISY).double()[..., :16, :16].requires_grad_()
    keep, direction = KEEP[:16, :16], torch.randn_like(y)

    def loss(y):
        u = tc.reconstruct(y, (keep.mul, keep.mul), method="learned-curvature")
        return (u * direction).sum()

    slope = (torch.autograd.grad(loss(y), y)[0] * keep * direction).sum()
    with torch.no_grad():
        ahead, behind = (loss(y + h * keep * direction) for h in (1e-4, -1e-4))
    close(slope, (ahead - behind) / 2e-4, rtol=0.1, atol=0)


def test_a_callback_sees_each_iteration_and_can_stop_the_run(capsys):
    seen = []

    def show(iteration, image):
        seen.append((iteration, image))
        return iteration == 15

    u = tc.reconstruct((KEEP * NOISY).numpy(), MASK, callback=show, progress=True)
    assert [k for k, _ in seen] == list(range(1, 16)) and "reconstruct" in capsys.readouterr().err
    np.testing.assert_array_equal(u, seen[-1][1])


def test_calibration_finds_the_gains_of_the_views():
    scan = radon((24, 24), torch.arange(20) * torch.pi / 20, "cpu")[0]

    class Drifting(torch.nn.Module):
        def __init__(self, drift):
            super().__init__()
            self.drift = torch.nn.Parameter(torch.tensor(drift))

        def forward(self, u):
            return scan(u) * (1 + self.drift * torch.linspace(-1, 1, 20)[:, None])

    with torch.no_grad():
        y, scanner = tc.noise.gaussian(Drifting(0.2)(X), 0.005, seed=0), Drifting(0.0)
        with warnings.catch_warnings(action="ignore"):
            before = tc.reconstruct(y, scanner, shape=(24, 24), likelihood="gaussian")
    assert psnr(tc.calibrate(y, scanner, shape=(24, 24)), X) > psnr(before, X) + 5
    assert scanner.drift.item() == pytest.approx(0.2, abs=0.005)
    with pytest.raises(TypeError, match="nothing to fit"):
        tc.calibrate(y, scan, shape=(24, 24))


def masked(noise):
    return deepinv.physics.LinearPhysics(*[lambda u, **_: KEEP * u] * 2, noise_model=noise)


@pytest.mark.parametrize("kind", [tc.TotalVariation, tc.Reconstructor.pretrained])
def test_layers_read_a_physics_as_the_task_does(kind):
    counts, layer = masked(deepinv.physics.PoissonNoise(0.01, normalize=False)), kind()
    assert psnr(layer(counts(X), counts), X) > 17
    dark = masked(deepinv.physics.LogPoissonNoise(5.0, 2.0))
    y = dark(X)
    assert y.isinf().any() and layer(y, dark).isfinite().all()
    u, curves = layer(y, dark, x_gt=X, compute_metrics=True)
    assert curves["psnr"][0][-1] == pytest.approx(psnr(u, X).item(), abs=1e-3)


def test_a_stated_sigma_is_that_of_each_part_of_the_data_as_it_is_given():
    counts = masked(deepinv.physics.PoissonNoise(0.01, normalize=False))
    y = counts(X)
    close(tc.reconstruct(y, counts, 6.0), tc.reconstruct(0.01 * y, MASK, 0.06), atol=1e-3, rtol=0)
    physics = masked(deepinv.physics.GaussianNoise(0.1))
    y, net = physics(X + 0j), tc.Reconstructor.pretrained()
    close(net(y, physics), net(y, MASK, 0.1 / 2**0.5), atol=1e-4, rtol=0)


def test_a_pylops_operator_with_colour_last_is_refused():
    with pytest.raises(ValueError, match="channels first"):
        tc.reconstruct(np.zeros((12, 12, 3)), pylops.Identity((12, 12, 3)))


@pytest.mark.parametrize("method", ["tv", tc.TotalVariation(num_iters=3, learnable=True)])
def test_a_denoiser_of_a_fixed_level_is_a_plain_layer_that_can_be_saved(method, tmp_path):
    if not isinstance(method, str):
        method.trained_sigma = 0.2
    tc.save(layer := tc.Denoiser(method, sigma=0.05), tmp_path / "w.safetensors")
    expected = tc.Denoiser(method)(NOISY, 0.05)
    for own in (layer, tc.load(tmp_path / "w.safetensors")):
        close(torch.nn.Sequential(own)(NOISY), expected)


def test_the_command_line_takes_a_prior_or_a_solver(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", NOISY[0, 0].numpy()), np.save("holes.npy", (~KEEP).float().numpy())
    for key, model in (("prior", tc.CurvaturePrior()), ("method", tc.TotalVariation(0.2))):
        tc.save(model, "w.safetensors")
        flags = "--weights", "w.safetensors", "-o", "u.npy", "--overwrite"
        command("inpaint", "x.npy", "--mask", "holes.npy", *flags)
        expected = tc.inpaint(NOISY, ~KEEP, **{key: model})[0, 0]
        close(torch.from_numpy(np.load("u.npy")), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("package", ["tasks", "training"])
def test_no_private_member_of_another_package_is_used(package):
    trees = [ast.parse(p.read_bytes()) for p in (Path(tc.__file__).parent / package).rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree)]
    own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    own |= {n.target.id for n in nodes if isinstance(getattr(n, "target", None), ast.Name)}
    own |= {n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
    used |= {
        a.name for n in nodes if isinstance(n, ast.ImportFrom) and n.level > 1 for a in n.names
    }
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    assert private - own <= {"_replace", "_asdict", "_fields", "_getframe"}
