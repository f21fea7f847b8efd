"""The solvers, and the settings and arguments under which the contract is checked."""

import pytest
import torch

import torchcurv as tc
from torchcurv.solvers import BY_NAME


def hole(f):
    missing = torch.zeros(f.shape[-2:], dtype=torch.bool, device=f.device)
    return {"missing": missing | (torch.arange(f.shape[-1], device=f.device) % 3 == 1)}


def blur(f):
    return {"kernel": torch.arange(6, dtype=f.dtype, device=f.device).view(2, 3) / 15}


def blur_in_depth(f):
    return {"kernel": torch.arange(12, dtype=f.dtype, device=f.device).view(2, 2, 3) / 66}


def smoothed(f):
    """An operator that is not its own adjoint, with weights and bounds."""
    pair = lambda u: u + 0.5 * u.roll(1, -1), lambda r: r + 0.5 * r.roll(-1, -1)
    weights = 1.0 + torch.arange(f.shape[-1], device=f.device) % 2
    return {"operator": pair, "weights": weights, "bounds": (0.3, None)}


def everything(f):
    return hole(f) | blur(f) | {"bounds": (None, 0.8)}


class Case:
    """A solver class with one choice of settings and extra arguments."""

    def __init__(self, kind, extras=lambda f: {}, **settings):
        self.kind, self.extras, self.settings = kind, extras, settings
        self.names = [name for name, allowed in kind.ranges.items() if not allowed.optional]
        self.segments = "eta" in self.names
        self.volume = "spacing" in settings

    def __call__(self, num_iters=3, **options):
        return self.kind(num_iters=num_iters, **{**self.settings, **options})

    def run(self, layer, f, **values):
        return layer(f, **self.extras(f), **values)

    def shape(self, *sizes):
        """For a volume, with three slices as well."""
        return (*sizes[:-2], *[3] * self.volume, *sizes[-2:])

    def rand(self, *sizes, **options):
        return torch.rand(self.shape(*sizes), **options)


FLAT_ONLY = ("ElasticaBCD", "GaussianCurvature")
PLAIN = {name: Case(kind) for name, kind in BY_NAME.items()}
VOLUMES = {
    f"{name}-3d": Case(kind, spatial_dims=3, spacing=(2, 1, 0.8))
    for name, kind in BY_NAME.items()
    if name not in FLAT_ONLY
}
CASES = {
    **PLAIN,
    **VOLUMES,
    "tv-l1": Case(tc.TotalVariation, fidelity="l1"),
    "tv-poisson": Case(tc.TotalVariation, fidelity="poisson", shift=0.01),
    "tv-mixed": Case(tc.TotalVariation, fidelity="poisson+l2", l2_weight=3.0),
    "tv-missing": Case(tc.TotalVariation, hole),
    "tv-kernel": Case(tc.TotalVariation, blur),
    "tv-both-3d": Case(tc.TotalVariation, lambda f: hole(f) | blur_in_depth(f), spacing=(2, 1, 1)),
    "alm-missing": Case(tc.ElasticaALM, hole),
    "bcd-both": Case(tc.ElasticaBCD, lambda f: hole(f) | blur(f), inner_iters=2),
    "tv-coupled": Case(tc.TotalVariation, coupled=True, anisotropic=True),
    "splitting-all": Case(tc.ElasticaSplitting, everything, coupled=True),
    "newton": Case(
        tc.GaussianCurvature, inner_method="newton", inner_iters=2, presmooth=0.5, momentum=0.8
    ),
    "coarse": Case(tc.GaussianCurvature, coarse_iters=2),
    "momentum": Case(tc.ElasticaSplitting, momentum=0.8, symmetric=True),
    "staggered": Case(tc.ElasticaSplitting, staggered=True),
    "staggered-3d": Case(tc.ElasticaSplitting, staggered=True, coupled=True, spacing=(2, 1, 1)),
    "segmenter-staggered": Case(tc.SplittingSegmentation, staggered=True, symmetric=True),
    "segmenter-momentum": Case(tc.SplittingSegmentation, momentum=0.8, symmetric=True),
}


RESTORERS = {name: kind for name, kind in BY_NAME.items() if not kind.segments}
INVERSE = {
    **{f"{name}-operator": Case(kind, smoothed) for name, kind in RESTORERS.items()},
    **{f"{name}-kernel": Case(kind, everything) for name, kind in RESTORERS.items()},
    "alm-operator-3d": Case(tc.ElasticaALM, smoothed, spacing=(2, 1, 1), coupled=True),
    "learned-poisson": Case(tc.LearnedCurvature, blur, likelihood="poisson"),
    "learned-robust": Case(tc.LearnedCurvature, hole, likelihood="robust", edge_aware=True),
    "alpd-coupled": Case(tc.ElasticaALPD, hole, coupled=True),
}


def over(cases, quick=None):
    """Parametrise a test; with ``quick``, the other cases run only under ``-m slow``."""
    slow = {name: [] if quick is None or name in quick else [pytest.mark.slow] for name in cases}
    return pytest.mark.parametrize(
        "case", [pytest.param(c, id=n, marks=slow[n]) for n, c in cases.items()]
    )


every_case = over(CASES | INVERSE, quick=(*CASES, "TotalVariation-operator"))
every_solver, in_any_dimension = over(PLAIN), over(PLAIN | VOLUMES)
boundaries = pytest.mark.parametrize("boundary", ["neumann", "periodic"])


def gradients(case, layer, f):
    """The result, the gradients, and the bytes that were kept for them."""
    f = f.clone().requires_grad_()
    kept = {}  # Each stays alive, or a later tensor might take its address.

    def pack(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        u = case.run(layer, f)
    found = torch.autograd.grad(u.square().sum(), (f, *layer.parameters()), materialize_grads=True)
    return u, found, sum(storage.nbytes() for storage in kept.values())
