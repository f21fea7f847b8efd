"""Whole iterations of each solver against a transcription of its paper."""

import numpy as np
import pytest
import torch

import torchcurv as tc
from tests.solvers import transcriptions as paper
from torchcurv.solvers import BY_NAME

SHAPE, COUNT = (5, 6), 8
ELASTICA = {"a": 0.06, "b": 0.04}
PENALTIES = {"r1": 0.02, "r2": 0.9, "r3": 1.6, "r4": 0.3}
BCD = {"lam": 1.3, "penalty": 0.2, "eps": 0.02, "mu": 0.3, "theta": 0.5}
# The solver's name, its transcription, its parameters, and what else both are told.
CASES = {
    "TotalVariation": (paper.total_variation, {"a": 0.08, "lam": 1.3}),
    "ElasticaSplitting": (paper.splitting, ELASTICA | {"lam": 1.3, "tau": 0.4}),
    "ElasticaSplitting staggered": (paper.splitting, ELASTICA | {"lam": 1.3, "tau": 0.4}),
    "ElasticaALPD": (paper.alpd, ELASTICA | {"lam": 1.3, "tau": 4.0, "gamma": 0.3}),
    "ElasticaALM masked": (paper.alm, ELASTICA | PENALTIES | {"lam": 1.3}),
    "ElasticaALM": (paper.alm, ELASTICA | PENALTIES | {"lam": 1.3}),
    "ElasticaBCD": (paper.bcd, ELASTICA | BCD),
    "GaussianCurvature": (
        paper.gaussian_curvature,
        {"alpha": 0.1, "beta": 0.6, "tau": 0.2, "gamma": 1.4},
    ),
    "BCA": (paper.bca, {"lam1": 14.0, "lam2": 5.0, "alpha": 60.0}),
    "BCAf": (paper.bcaf, {"lam1": 14.0, "lam2": 5.0, "alpha_w": 60.0, "alpha_p": 20.0}),
    "SplittingSegmentation": (paper.splitting, ELASTICA | {"eta": 0.7, "tau": 0.4}),
    "SplittingSegmentation staggered": (paper.splitting, ELASTICA | {"eta": 0.7, "tau": 0.4}),
    "ALPDSegmentation": (paper.alpd, ELASTICA | {"eta": 0.7, "tau": 4.0, "gamma": 0.3}),
    "ALMSegmentation": (paper.alm, ELASTICA | PENALTIES | {"eta": 0.7}),
    "ElasticaLogits": (paper.logits, ELASTICA | {"tau": 0.4}),
}
# The papers' own boundaries, where the other has no printed form.
ONLY = {"ElasticaBCD": "neumann", "GaussianCurvature": "periodic"}


def difference(case, boundary, seed=0, **wrong):
    (transcription, values), (name, *variant) = CASES[case], case.split()
    f, start, chance = np.random.default_rng(seed).random((3, *SHAPE))
    told, called, options = {}, {}, {"inner_iters": 80} if name == "ElasticaBCD" else {}
    if "eta" in values or variant == ["masked"]:
        told["init"], called["init"] = start.ravel(), torch.from_numpy(start)
    if variant == ["masked"]:
        told["known"], called["missing"] = chance.ravel() > 0.3, torch.from_numpy(chance <= 0.3)
    if variant == ["staggered"]:
        told["staggered"] = options["staggered"] = True
    expected = transcription(paper.Grid(SHAPE, boundary), f.ravel(), COUNT, **values, **told)
    layer = BY_NAME[name](num_iters=COUNT, boundary=boundary, **options)
    return abs(
        layer(torch.from_numpy(f), **values | wrong, **called).numpy().ravel() - expected
    ).max()


def test_every_solver_and_parameter_is_transcribed():
    """The learned energy has no paper, and is held to autograd instead."""
    for name, kind in BY_NAME.items():
        if kind is not tc.LearnedCurvature:
            assert CASES[name][1].keys() == kind.ranges.keys() - {"momentum"}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_whole_iterations_agree_with_the_paper(case, seed):
    for boundary in [ONLY[case]] if case in ONLY else ["neumann", "periodic"]:
        assert difference(case, boundary, seed) < 1e-9


@pytest.mark.parametrize(
    ("case", "name"),
    [(c, n) for c, (_, values) in CASES.items() for n in values if (c, n) != ("ElasticaALM", "r3")],
)
def test_a_wrong_value_of_any_parameter_is_noticed(case, name):
    """Without a mask, ALM has no split for r3 to act on."""
    for factor in (0.0 if name in ("a", "b") else 0.5, 1.1):
        wrong = {name: factor * CASES[case][1][name]}
        assert difference(case, ONLY.get(case, "neumann"), **wrong) > 1e-6
