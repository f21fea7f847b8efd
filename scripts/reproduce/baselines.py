"""Methods that the papers compare themselves with, and that are not worth shipping."""

from typing import NamedTuple

import torch
from torch import Tensor

import torchcurv as tc
from torchcurv.ops._pointwise import positive_root, solve_rank_two
from torchcurv.solvers._bca import FLOOR
from torchcurv.solvers._bcd.penalty import Weights, density


class PrimalDualState(NamedTuple):
    u: Tensor
    ahead: Tensor
    v: Tensor
    p: tuple[Tensor, ...]


class PrimalDual(tc.Solver[PrimalDualState]):
    """TV+PD: the energy of ``tc.BCA`` by Chambolle and Pock's method, with five Newton steps."""

    ranges = {name: tc.Range() for name in ("lam1", "lam2", "tau")}

    def __init__(self, lam1: float, lam2: float, tau: float, num_iters: int = 200) -> None:
        super().__init__({"lam1": lam1, "lam2": lam2, "tau": tau}, num_iters)

    def init(self, problem: tc.Problem) -> PrimalDualState:
        f = problem.f
        return PrimalDualState(f, f, f.clamp(min=FLOOR), (0 * f, 0 * f))

    def step(self, state: PrimalDualState, problem: tc.Problem) -> PrimalDualState:
        lam1, lam2, tau = problem["lam1"], problem["lam2"], problem["tau"]
        slope = tc.ops.grad(state.ahead)
        p = tc.ops.project_ball(
            tuple(c + d / (8 * tau) for c, d in zip(state.p, slope, strict=True))
        )
        centre, v = state.u + tau * (tc.ops.div(p) - lam2), state.v
        for _ in range(5):  # In log v; for each v, the best u is the root of a quadratic.
            u = positive_root(centre, tau * lam2 * v)
            rate = lam1 * v + lam2 * (1 - tau * lam2 * v / (u * (2 * u - centre)))
            move = (lam1 * (v - problem.f) + lam2 * (v / u).log()) / rate.clamp(min=1e-6)
            v = (v * torch.exp(-move.clamp(-2, 2))).clamp(min=FLOOR)
        u = positive_root(centre, tau * lam2 * v)
        return PrimalDualState(u, 2 * u - state.u, v, p)

    def energy(self, state: PrimalDualState, problem: tc.Problem) -> Tensor:
        u, v = state.u, state.v
        gaussian = problem["lam1"] / 2 * (problem.f - v) ** 2
        poisson = problem["lam2"] * (u - v * (u / v).log() - v)
        return (gaussian + poisson).sum((1, 2, 3)) + tc.energy.total_variation(u)


def stochastic_inpainting(
    kind: type[torch.optim.SGD | torch.optim.Adam],
    start: Tensor,
    hole: Tensor,
    settings: dict[str, float],
    steps: int,
) -> Tensor:
    """Lower the Ψ of ``tc.ElasticaBCD`` on an ``(H, W)`` image, by the terms of 100 pixels a step.

    As in He, Wang and Chen, the step is 0.001, and ``|w| ≤ 1`` is a penalty of weight 100.
    """
    (height, width), f, known = start.shape, start.flatten(), ~hole.flatten()
    names = "a", "b", "penalty", "eps", "mu"
    weights = Weights(*(torch.tensor(settings[name]) for name in names))
    unknowns = torch.stack((f, 0 * f, 0 * f)).requires_grad_()
    optimiser = kind([unknowns], 0.001, fused=True)
    for _ in range(steps):
        here = torch.randint(len(f), (100,))
        row, col = here // width, here % width
        below, right, above, left = row < height - 1, col < width - 1, row > 0, col > 0
        stencil = here, here + width * below, here + right, here - width * above, here - 1 * left
        u, down, along = unknowns[:, torch.stack(stencil)]
        bend = below * down[0] - above * down[3] + right * along[0] - left * along[4]
        slope, w = (u[1] - u[0], u[2] - u[0]), (down[0], along[0])
        terms = (
            density(slope, w, weights.a + weights.b * bend**2, weights)
            + settings["lam"] / 2 * known[here] * (u[0] - f[here]) ** 2
            + 100 * torch.relu(w[0] ** 2 + w[1] ** 2 - 1) ** 2
        )
        optimiser.zero_grad()
        terms.sum().backward()
        optimiser.step()
    return unknowns.detach()[0].view(height, width)


def printed_alpd(z: Tensor, a: float, b: float, tau: float, gamma: float, count: int) -> Tensor:
    """Zhang and Chen's Algorithm 1 as it is printed, with one inner step, on one plane."""

    def grad(u: Tensor) -> Tensor:
        return torch.stack(tc.ops.grad(u))

    def div(p: Tensor) -> Tensor:
        return tc.ops.div((p[0], p[1]))

    u, phi, theta = z, 0 * z, tau / (1 + tau)
    n = beta = q = 0 * grad(z)
    for _ in range(count):
        h = a + b * (2 * div(n) * phi - phi**2)
        u = theta * u + (1 - theta) * (z + div(h * n) + gamma * div((n * beta).sum(0) * n - beta))
        slope = grad(u)
        bending = grad((slope * n).sum(0) * phi) - div(n) * phi * slope
        x = n - ((a - b * phi**2) * slope - 2 * b * bending) / tau
        fields = (tuple(field) for field in (gamma / tau * slope, beta, x))
        n = torch.stack(solve_rank_two(*fields, floor=-torch.inf))  # Lemma 4
        n = torch.where((n * slope).sum(0) < 0, -n, n)
        along = (n * slope).sum(0)
        keep = tau / (tau + 2 * b * along)
        phi = keep * phi + (1 - keep) * div(n)
        q = q + gamma * (along * n - slope)
        beta = theta * beta + (1 - theta) * q
    return u
