"""Each solver's first iterates, against a plain NumPy loop written from its equations."""

import numpy as np
import pytest
import scipy.fft
import torch

from torchcs.operators import Dense
from torchcs.solvers import FIPITA, FISTA, ISTA, NESTA, SALSA, YALL1, Prior, Stop, TwIST
from torchcs.thresholds import FICI, Falling, Fixed, Power, Soft
from torchcs.transforms import DCT

M, N, LAM = 24, 48, 0.3
RANDOM = np.random.default_rng(0)
PSI = scipy.fft.dct(np.eye(N), norm="ortho", axis=0)
PHI = RANDOM.normal(size=(M, N)) / 3
ORTHONORMAL = np.linalg.qr(PHI.T)[0].T
X = PSI.T @ (RANDOM.normal(size=N) * 5 / np.arange(1, N + 1))
Y, TAU = PHI @ X, np.linalg.norm(PHI, 2) ** -2


def iterates(solver, phi=PHI, **options):
    seen = []
    y = torch.tensor(phi @ X)
    solver(y, Dense(phi), callback=lambda progress: seen.append(progress.x.numpy()), **options)
    return np.array(seen)


def prior(rule=None, shrinkage=None):
    return Prior(DCT(ndim=1), shrinkage or Soft(), rule or Fixed(LAM))


def soft(c, t):
    return np.sign(c) * np.maximum(np.abs(c) - t, 0)


def descend(x):
    return x + TAU * PHI.T @ (Y - PHI @ x)


def proximal(x, shrink=soft):
    return PSI.T @ shrink(PSI @ descend(x), LAM * TAU)


def fici(c, gamma=1.1, regions=3, share=1.2e-4):
    s = np.sort(np.abs(c))
    lam = share * s[-1]
    first = int(np.argmax(s > lam))
    for _ in range(regions):
        upper, lower = np.inf, -np.inf
        for i in range(first + 1, len(s)):
            window = s[first : i + 1]
            reach = gamma * window.std(ddof=1)
            upper, lower = min(upper, window.mean() + reach), max(lower, window.mean() - reach)
            if upper < lower:
                lam, first = s[i], i
                break
        else:
            break
    return lam


def check(found, expected):
    np.testing.assert_allclose(found, np.array(expected), rtol=0, atol=1e-9)


def test_ista():
    xs = [descend(np.zeros(N))]
    for _ in range(10):
        xs.append(proximal(xs[-1]))
    check(iterates(ISTA(prior(), stop=Stop(10))), xs[1:])


def test_twist_with_its_safeguard():
    def objective(x):
        return np.sum((Y - PHI @ x) ** 2) / 2 + LAM * np.abs(PSI @ x).sum()

    start = descend(np.zeros(N))
    xs, taken = [start, proximal(start)], []
    for _ in range(19):
        x = (1 - 1.97) * xs[-2] + (1.97 - 3.94) * xs[-1] + 3.94 * proximal(xs[-1])
        taken.append(objective(x) <= objective(xs[-1]))
        xs.append(x if taken[-1] else proximal(xs[-1]))
    assert any(taken) and not all(taken)
    check(iterates(TwIST(prior(), stop=Stop(20))), xs[1:])


def test_fici_twist():
    xs, thresholds = [descend(np.zeros(N))], []
    for k in range(10):
        c = PSI @ descend(xs[-1])
        thresholds.append(fici(c))
        shrunk = PSI.T @ soft(c, thresholds[-1])
        xs.append(shrunk if k == 0 else (1 - 1.7) * xs[-1] + 1.7 * shrunk)
    assert max(thresholds) > 0.01  # regions do close
    solver = TwIST(prior(FICI()), alpha=1, beta=1.7, safeguard=False, stop=Stop(10))
    check(iterates(solver), xs[1:])


@pytest.mark.parametrize(
    ("kind", "options", "p", "restart", "n"),
    [
        (FISTA, {}, 1, None, 1),
        (FISTA, {"restart": "reset"}, 1, "reset", 1),
        (FISTA, {"restart": "rada"}, 1, "rada", 1),
        (FIPITA, {}, 2, "rada", 1.5),
    ],
)
def test_the_fista_family(kind, options, p, restart, n):
    def shrink(c, t):
        return np.where(np.abs(c) > t, c * (1 - (t / np.abs(c)) ** n), 0)

    xs = [descend(np.zeros(N))]
    v, zeta, r, restarts = xs[0], 1, 4, 0
    for _ in range(60):
        x, following = proximal(v, shrink), (p + np.sqrt(1 + r * zeta**2)) / 2
        uphill = (v - x) @ (x - xs[-1]) > 0
        v, zeta = x + (zeta - 1) / following * (x - xs[-1]), following
        if restart and uphill:
            v, r, restarts = x, r * (0.96 if restart == "rada" else 1), restarts + 1
            zeta = 1 if restart == "reset" or r < 3.99 else zeta
        xs.append(x)
    assert restarts or not restart
    check(iterates(kind(prior(shrinkage=Power(n)), stop=Stop(60), **options)), xs[1:])


def test_salsa():
    mu, xs, d = 0.2 / TAU, [descend(np.zeros(N))], np.zeros(N)
    for _ in range(10):
        v = PSI.T @ soft(PSI @ (xs[-1] - d), LAM / mu)
        d = d - (xs[-1] - v)
        xs.append(np.linalg.solve(PHI.T @ PHI + mu * np.eye(N), PHI.T @ Y + mu * (v + d)))
    check(iterates(SALSA(prior(), mu=0.2, stop=Stop(10))), xs[1:])


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_nesta_with_two_stages(sigma):
    phi, epsilon = ORTHONORMAL, (sigma or 0) * M**0.5

    def project(x):
        r = phi @ (X - x)
        return x + phi.T @ r * max(0, 1 - epsilon / max(np.linalg.norm(r), 1e-300))

    xs = [project(phi.T @ phi @ X)]
    for mu, length in ((0.5 * np.abs(PSI @ phi.T @ phi @ X).max(), 4), (0.01, 10)):
        v, first, total = xs[-1], xs[-1], np.zeros(N)
        for k in range(length):
            gradient = PSI.T @ np.clip(PSI @ v / mu, -1, 1)
            total = total + (k + 1) / 2 * gradient
            xs.append(project(v - mu * gradient))
            v = 2 / (k + 3) * project(first - mu * total) + (1 - 2 / (k + 3)) * xs[-1]
    solver = NESTA(prior(Falling(0.5, iterations=8, every=4, lam=0.01)), stop=Stop(14))
    check(iterates(solver, phi, noise=sigma), xs[1:])


@pytest.mark.parametrize("model", ["equality", "ball", "penalty"])
def test_yall1(model):
    a, b, beta = ORTHONORMAL @ PSI.T, ORTHONORMAL @ X, 2 * LAM
    radius = 0.05 * M**0.5 / beta if model == "ball" else 0
    cs, dual = [a.T @ b], np.zeros(M)
    for _ in range(10):
        z = np.clip(a.T @ dual + cs[-1] / beta, -1, 1)
        dual = a @ z - (a @ cs[-1] - b) / beta
        dual = dual * max(0, 1 - radius / np.linalg.norm(dual))
        dual = dual * (beta / (LAM + beta) if model == "penalty" else 1)
        cs.append(cs[-1] - 1.618 * beta * (z - a.T @ dual))
    solver = YALL1(prior(), constrained=model != "penalty", beta=2, stop=Stop(10))
    check(iterates(solver, ORTHONORMAL, noise=0.05 if radius else None), np.array(cs[1:]) @ PSI)
