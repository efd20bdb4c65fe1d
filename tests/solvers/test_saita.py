"""SAITA against its equations, and on the paper's pictures."""

import statistics

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from experiments.li.cases import Method, cases, rsnr
from torchcs.operators import Dense
from torchcs.solvers import FISTA, Prior, Stop
from torchcs.thresholds import Lp, Reweighted
from torchcs.transforms import Undecimated

N = 16
RANDOM = np.random.default_rng(0)
PHI = RANDOM.normal(size=(10, N))
Y = PHI @ np.repeat([1.0, 3.0, -1.0, 0.0], 4)
SHIFT = np.roll(np.eye(N), 1, axis=0)
BANDS = np.stack([np.eye(N) + SHIFT, np.eye(N) - SHIFT]) / 2  # undecimated Haar


def shrink(c, w, p):
    """The least of ½(u − c)² + w|u|ᵖ: at zero, or at the larger root of its derivative."""

    def slope(u):
        return u - abs(c) + w * p * u ** (p - 1)

    lowest = max((w * p * (1 - p)) ** (1 / (2 - p)), 1e-300)
    if slope(lowest) >= 0:
        return 0.0
    u = brentq(slope, lowest, abs(c), xtol=1e-14)
    return np.sign(c) * u * ((u - abs(c)) ** 2 / 2 + w * u**p < c**2 / 2)


@pytest.mark.parametrize("p", [1 / 2, 2 / 3, 1])
@pytest.mark.parametrize("weighting", ["norm", "energy"])
def test_the_first_rounds_follow_the_equations(weighting, p):
    tau = np.linalg.norm(PHI, 2) ** -2
    x = v = tau * PHI.T @ Y
    zeta, scale = 1, np.abs(BANDS @ x).max()
    for k in range(9):
        c = BANDS @ (v + tau * PHI.T @ (Y - PHI @ v))
        if k % 3 == 0:
            weights = N / (p * 2 * (np.abs(c) ** p).sum(1))
            if weighting == "energy":
                shape = (c**2).sum(1) ** ((p - 1) / 2)
                weights = shape * weights.mean() / shape.mean()
            weights = weights * 3 * (scale * (0.1, 0.01, 0.01)[k // 3]) ** 2
        shrunk = [[shrink(value, weights[d], p) for value in c[d]] for d in range(2)]
        new, following = np.einsum("dij,di->j", BANDS, shrunk), (1 + (1 + 4 * zeta**2) ** 0.5) / 2
        x, v, zeta = new, new + (zeta - 1) / following * (new - x), following
    rule = Reweighted(weighting, every=3, rounds=2, start=0.1, end=0.01, strength=3)
    solver = FISTA(Prior(Undecimated(ndim=1), Lp(p), rule), stop=Stop(9))
    np.testing.assert_allclose(solver(torch.tensor(Y), Dense(PHI)).x, x, atol=1e-6)


def test_the_phantom_from_14_per_cent():
    assert rsnr(Method(1 / 2), cases(None, False)["phantom, db1"]) >= 45


def test_the_cameraman_from_20_per_cent(data):
    case = cases(data, False)["cameraman, real"]
    assert statistics.mean(rsnr(Method(1 / 2), case, seed) for seed in range(2)) >= 20.57
