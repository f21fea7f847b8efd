"""Each paper's printed iteration in plain NumPy, with dense matrices and no code of the package.

An image is a flat vector, and a field is an array of shape (2, pixels). Every place where the
package does something else than the paper is one line, marked "Departure". Equation numbers are
those of each paper.
"""

import numpy as np
from numpy.linalg import norm, solve


class Grid:
    def __init__(self, shape, boundary):
        self.shape, self.eye = shape, np.eye(shape[0] * shape[1])

        def along(n, axis):
            ahead = np.roll(np.eye(n), 1, 1) if boundary == "periodic" else np.eye(n, k=1)
            step = ahead - np.eye(n)
            step[-1] *= boundary == "periodic"
            other = np.eye(shape[1 - axis])
            return [np.kron(m, other) if axis == 0 else np.kron(other, m) for m in (step, ahead)]

        self.D, self.next = (np.stack(m) for m in zip(*map(along, shape, (0, 1)), strict=True))
        self.G = np.concatenate(self.D)  # The gradient as one matrix; the divergence is −Gᵀ.
        self.laplacian = -self.G.T @ self.G

    def grad(self, u):
        return self.D @ u

    def div(self, p):
        return -self.G.T @ p.ravel()


def length(p):
    return np.sqrt((p * p).sum(0))


def shrink(p, c):
    return np.maximum(0, 1 - c / np.maximum(length(p), 1e-300)) * p


def into_disc(p):
    return p / np.maximum(1, length(p))


def preference(f, u):
    """``(f − c₂)² − (f − c₁)²``, with the means of Zhang and Chen's Algorithm 2."""
    c1, c2 = (
        f.mean() + (w * (f - f.mean())).mean() / (w.mean() + 1e-7)  # Departure: no 0/0.
        for w in (u, 1 - u)
    )
    return (f - c2) ** 2 - (f - c1) ** 2


def splitting(g, f, count, a, b, tau, lam=None, eta=None, init=None, staggered=False):
    """Deng, Glowinski and Tai, Algorithm 2; with ``eta``, their segmentation."""
    u = f if init is None else init
    p = g.grad(u)
    normal = p / np.sqrt(length(p) ** 2 + 1e-6)  # Departure: p/|p| fades out where u is flat.
    to_edges, to_pixels = (g.eye + g.next) / 2, (g.eye + g.next.transpose(0, 2, 1)) / 2
    for _ in range(count):
        kappa = g.div(normal)
        if staggered:  # Not in the slides: the stencil of the authors' program.
            other = [to_edges[k] @ to_pixels[1 - k] @ p[1 - k] for k in (0, 1)]
            c = tau * a + tau * b * (to_edges @ kappa) ** 2
            p = np.array([shrink(np.array([p[k], other[k]]), c[k])[0] for k in (0, 1)])
            size = np.hypot(to_pixels[0] @ p[0], to_pixels[1] @ p[1])
        else:
            p = shrink(p, tau * a + tau * b * kappa**2)  # (26)
            size = length(p)
        gamma = np.maximum(size**2, np.sqrt(tau))  # (50). Departure: segmentation has γ = 0.1.
        bend = g.G @ np.diag(2 * tau * b * size) @ g.G.T  # (28) is (γ + bend) λ = γ λⁿ.
        residual, diagonal = (-bend @ normal.ravel()).reshape(2, -1), np.diag(bend).reshape(2, -1)
        y = normal + residual / (gamma + 2 * diagonal)  # Departure: one damped Jacobi sweep.

        mu = length(p) * p + gamma * y  # Departure: (43) once, at θ = |x|, and not to rest.
        mu = mu / np.maximum(length(mu), 1e-300)
        theta = np.maximum(0, (p * mu).sum(0))  # (42), in θ
        flat, edge = (0 * p, into_disc(y)), (theta * mu, mu)  # (35), (36); (45), (46)
        j0, j1 = (length(q - p) ** 2 + gamma * length(m - y) ** 2 for q, m in (flat, edge))
        p, normal = np.where(j1 < j0, edge, flat)  # (30)

        if eta is None:  # (55). Departure: lam weighs the data.
            u = solve(tau * lam * g.eye - g.laplacian, tau * lam * f - g.div(p))
        else:
            force = eta * preference(f, u)  # Departure: η weighs both phases.
            u = solve(g.eye - g.laplacian, u + tau * force - g.div(p)).clip(0, 1)  # (61)
        p = g.grad(u)
    return u


def alpd(g, f, count, a, b, tau, gamma, lam=None, eta=None, init=None):
    """Zhang and Chen, Algorithm 1; with ``eta``, Algorithm 2. Their α is one."""
    u = f if init is None else init
    (n, beta, q), phi, theta = np.zeros((3, 2, len(f))), 0 * f, tau / (1 + tau)
    relaxed = a
    for _ in range(count):
        goal = a + b * (2 * g.div(n) * phi - phi**2)
        relaxed = relaxed + 0.02 * (goal - relaxed)  # Departure: h moves a fiftieth of the way.
        h = np.maximum(relaxed, 0)  # Departure: no negative weight.
        force, before = g.div(h * n) + gamma * g.div((n * beta).sum(0) * n - beta), u
        if eta is None:
            u = (tau * u + lam * f + force) / (tau + lam)  # Departure: lam weighs the data.
        else:
            u = (u + (eta * preference(f, u) + force) / tau).clip(0, 1)

        slope = g.grad(2 * u - before)  # Departure: ∇u one step ahead.
        x = n + 0.3 * tau / (8 * (np.maximum(h, a) + 1e-6)) * slope  # Departure: it ascends.
        outer = np.einsum("ip,jp->pij", gamma / tau * slope, beta)
        n = solve(np.eye(2) + outer + outer.transpose(0, 2, 1), x.T[..., None])[..., 0].T  # (19)
        n = into_disc(n)  # Departure: projected, and not flipped.

        along = (slope * n).sum(0)
        keep = 0.01 / (0.01 + 2 * b * np.maximum(along, 0))  # Departure: 0.01 for τ, and no pole.
        phi = keep * phi + (1 - keep) * g.div(n)
        c = along * n - slope  # (13)
        beta = theta * beta + (1 - theta) * gamma * (c + q / gamma)
        q = q + gamma * c  # (15)
    return u


def alm(g, f, count, a, b, r1, r2, r3, r4, lam=None, eta=None, init=None, known=None):
    """Tai, Hahn and Chung: each variable in turn minimises their augmented Lagrangian,

    (a + b (div n)²)|p| + data(v) + (r₁ + λ₁)(|p| − m·p) + λ₂·(p − ∇u) + (r₂/2)|p − ∇u|²
    + λ₃(v − u) + (r₃/2)(v − u)² + λ₄·(n − m) + (r₄/2)|n − m|², with |m| ≤ 1.
    """
    v = f if init is None else init
    p, (m, n, l2, l4), (l1, l3) = g.grad(v), np.zeros((4, 2, len(f))), np.zeros((2, len(f)))
    for _ in range(count):
        if eta is None and known is None:  # Departure: plain denoising needs no v.
            v = u = solve(lam * g.eye - r2 * g.laplacian, lam * f - g.div(r2 * p + l2))
        else:
            u = solve(r3 * g.eye - r2 * g.laplacian, r3 * v + l3 - g.div(r2 * p + l2))
            if eta is None:
                v = (lam * known * f + r3 * u - l3) / (lam * known + r3)
            else:
                v = (u + (eta * preference(f, v) - l3) / r3).clip(0, 1)
            l3 = l3 + r3 * (v - u)
        kappa = g.div(n)
        p = shrink(g.grad(u) + ((r1 + l1) * m - l2) / r2, (a + b * kappa**2 + r1 + l1) / r2)
        m = into_disc(n + ((r1 + l1) * p + l4) / r4)
        w = 2 * b * length(p)
        c = w.max() + 1e-4 * r4  # Departure: the coefficient is frozen at its maximum.
        rhs = r4 * m - l4 + g.grad((w - c) * kappa)
        n = solve(r4 * np.eye(2 * len(f)) + c * g.G @ g.G.T, rhs.ravel()).reshape(2, -1)
        l1 = l1 + r1 * (length(p) - (m * p).sum(0))
        l2, l4 = l2 + r2 * (p - g.grad(u)), l4 + r4 * (n - m)
    return v


def _in_the_disc(matrix, gradient, w):
    """(4.9), for the quadratic with this Hessian, and this gradient at w."""
    rhs = matrix @ w - gradient
    if not rhs.any():
        return rhs
    least = max(0, norm(rhs) - 1.0002)
    multiplier = max(-gradient @ w, least)
    for _ in range(2):  # Departure: two Newton steps on (4.11)'s multiplier, and not its quartic.
        shifted = matrix + multiplier * np.eye(2)
        x = solve(shifted, rhs)
        multiplier = max(multiplier + (norm(x) - 1) * (x @ x) / (x @ solve(shifted, x)), least)
    found = into_disc(solve(matrix + multiplier * np.eye(2), rhs))
    stepped = into_disc(w - gradient)  # Departure: a projected gradient step, where it is better.
    return min((found, stepped), key=lambda x: x @ matrix @ x / 2 - rhs @ x)


def bcd(g, f, count, a, b, lam, penalty, eps, mu, theta):
    """He, Wang and Chen, Algorithm 1, with c = 0.01. ``penalty`` is their σ."""

    def terms(u, w):
        slope = g.grad(u)
        size = np.sqrt(length(slope) ** 2 + eps**2)
        z = size - (w * slope).sum(0) - 2 * eps
        plus = np.where(abs(z) > mu / 2, np.maximum(z, 0), (z + mu / 2) ** 2 / (2 * mu))  # (4.1)
        psi = ((a + b * g.div(w) ** 2) * size + penalty * plus + lam / 2 * (u - f) ** 2).sum()
        bound = penalty / np.maximum(mu, 2 * abs(z))  # Departure: a bound on the penalty, not σ/μ.
        return slope, size, penalty * (z / mu + 0.5).clip(0, 1), bound, psi  # (4.2)

    u, last, (rows, cols) = f, mu / 100, np.indices(g.shape).reshape(2, -1)
    w = g.grad(u) / terms(u, 0 * g.grad(u))[1]  # Departure: w starts at the normal, not at zero.
    for _ in range(count):
        slope, size, rate, bound, psi = terms(u, w)
        lagged = (a + b * g.div(w) ** 2 + rate) / size
        gradient = lam * (u - f) - g.div(lagged * slope - rate * w)  # (4.7)
        jacobian = np.einsum("kp,kpq->pq", slope / size - w, g.D)
        matrix = g.G.T @ np.diag(np.tile(lagged, 2)) @ g.G + (lam + 0.01) * g.eye
        matrix += jacobian.T @ np.diag(bound) @ jacobian  # Departure: this bound for dᵏ in (4.8).
        d = -solve(matrix, gradient)  # Departure: a single step of Algorithm 2.
        steps = (u + t * d for t in (1, 1 / 3, 1 / 16, 0))
        u = next(x for x in steps if terms(x, w)[4] <= psi)  # Departure: shortened until Ψ falls.

        slope, size, rate, bound, _ = terms(u, w)
        bend = g.G @ np.diag(2 * b * size) @ g.G.T
        for i in np.argsort((rows - cols) % 3, kind="stable"):  # Departure: in three colours.
            own = [i, len(f) + i]
            block = bend[np.ix_(own, own)] + bound[i] * np.outer(slope[:, i], slope[:, i])  # 2P
            unit = np.trace(block) + 1e-4 * penalty * eps
            ridge = 1e-4 + (1 - np.trace(block) / unit) / 2  # Departure: for single precision.
            gradient = bend[own] @ w.ravel() - rate[i] * slope[:, i]
            w[:, i] = _in_the_disc(block / unit + ridge * np.eye(2), gradient / unit, w[:, i])
        mu = max(theta * mu, last)  # Departure: μ stops at a hundredth.
    return u


def gaussian_curvature(g, f, count, alpha, beta, tau, gamma):
    """Liu, Tai and Glowinski, Algorithm 1, which has periodic boundaries."""
    back = -g.D.transpose(0, 2, 1)  # The backward differences.
    u, p = f, g.grad(f)
    hessian = np.einsum("jpq,iq->pij", back, p)  # (3.58). Departure: row k is ∇pₖ.
    for _ in range(count):
        s = gamma - 3 * tau * abs(np.linalg.det(hessian)) / (1 + length(p) ** 2) ** 2.5  # (3.26)
        s = np.maximum(s, gamma / 4)  # Departure: kept from zero.
        p = gamma * p / s  # (3.27). Departure: once, with ρ₁ = 1.

        # Departure: (3.30) is solved exactly, through the singular values, and not by relaxation.
        c, (left, values, right) = tau / (1 + length(p) ** 2) ** 1.5, np.linalg.svd(hessian)
        inside = (values - c[:, None] * values[:, ::-1]) / (1 - c[:, None] ** 2)
        values = np.where(inside[:, 1:] > 0, inside, values * [1, 0])
        hessian = left * values[:, None] @ right

        p = shrink(p, tau * alpha / gamma)  # (4.6)
        rhs = gamma * p - np.einsum("jpq,qij->ip", g.D, hessian)
        p = solve(gamma * g.eye - g.laplacian, rhs.T).T  # (4.7)
        hessian = np.einsum("jpq,iq->pij", back, p)
        u = solve(
            tau / beta * g.eye - gamma * g.laplacian, tau / beta * f - gamma * g.div(p)
        )  # (4.11)
        p = g.grad(u)
    return u


def _v_and_w(f, u, w, multiplier, lam1, lam2, alpha):
    top = lam1 * f + lam2 * np.log(w) + lam2 - w * multiplier + alpha * w * u  # Departure: (3.6).
    v = np.maximum(1e-4, top / (lam1 + alpha * w**2))
    t = u - multiplier / alpha
    w = (t + np.sqrt(t**2 + 4 * lam2 * v / alpha)) / (2 * v)  # (3.5)
    return v, w, multiplier + alpha * (v * w - u)  # (3.3d)


def bca(g, f, count, lam1, lam2, alpha):
    """Zhang, Duan, Lu, Ng and Chang, Algorithm 1."""
    v, w, multiplier, dual = f, np.ones_like(f), 0 * f, np.zeros((2, len(f)))
    for _ in range(count):
        target = v * w + multiplier / alpha - lam2 / alpha  # (3.4)
        for _ in range(5):  # Departure: five steps from the last dual, where the paper takes ten.
            ascent = dual + 0.2 * g.grad(alpha * target + g.div(dual))
            dual = into_disc(ascent)  # Departure: a projection, not Chambolle's semi-implicit step.
        u = target + g.div(dual) / alpha
        v, w, multiplier = _v_and_w(f, u, w, multiplier, lam1, lam2, alpha)
    return u


def bcaf(g, f, count, lam1, lam2, alpha_w, alpha_p):
    """Their Algorithm 2."""
    v, w, in_w, (p, in_p) = f, np.ones_like(f), 0 * f, np.zeros((2, 2, len(f)))
    for _ in range(count):
        rhs = -lam2 + in_w - g.div(in_p) + alpha_w * v * w - alpha_p * g.div(p)
        u = solve(alpha_w * g.eye - alpha_p * g.laplacian, rhs)  # (3.27). Departure: exact, not CG.
        v, w, in_w = _v_and_w(f, u, w, in_w, lam1, lam2, alpha_w)
        p = shrink(g.grad(u) - in_p / alpha_p, 1 / alpha_p)  # (3.30)
        in_p = in_p + alpha_p * (p - g.grad(u))
    return u


def total_variation(g, f, count, a, lam):
    """No paper prints this one: it is textbook ADMM with a relaxation of 1.8."""
    rho = 10 * a / np.sqrt((length(g.grad(f)) ** 2).mean()) + 1e-6 * lam
    t = g.grad(f) / 4
    for _ in range(count):
        p = shrink(t, a / rho)
        multiplier = t - p
        u = solve(lam * g.eye - rho * g.laplacian, lam * f - rho * g.div(p - multiplier))
        t = 1.8 * g.grad(u) - 0.8 * p + multiplier
    return u


def logits(g, z, count, a, b, tau):
    """Nor this one: the projected ascent that the manual describes."""

    def weight(slope):
        return a + b * g.div(slope / np.sqrt(length(slope) ** 2 + 0.05**2)) ** 2

    x, p, bound = z, np.zeros((2, len(z))), weight(g.grad(1 / (1 + np.exp(-z))))
    for _ in range(count):
        slope = g.grad(1 / (1 + np.exp(-x)))
        bound = 0.9 * bound + 0.1 * weight(slope)
        p = bound * into_disc((p + tau * slope) / bound)
        x = z + g.div(p)
    return x
