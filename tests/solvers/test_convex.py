"""The convex solvers reach the optimum that scikit-learn and SciPy find."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from sklearn.linear_model import Lasso

import torchcs
from torchcs.operators import Custom, Dense
from torchcs.solvers import FISTA, ISTA, NESTA, SALSA, YALL1, Prior, Stop, TwIST
from torchcs.thresholds import Falling, Fixed

M, N, LAM = 40, 80, 0.05
RANDOM = np.random.default_rng(1)
PHI = RANDOM.normal(size=(M, N)) / M**0.5
Y = PHI[:, :6] @ RANDOM.normal(size=6) + 0.02 * RANDOM.normal(size=M)
LASSO = Lasso(LAM / M, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(PHI, Y).coef_
TIGHT = Stop(20_000, 1e-11, every=10)
PENALISED = {
    "ista": lambda prior: ISTA(prior, stop=TIGHT),
    "twist": lambda prior: TwIST(prior, stop=TIGHT),
    "fista": lambda prior: FISTA(prior, stop=TIGHT),
    "restart-fista": lambda prior: FISTA(prior, restart="reset", stop=TIGHT),
    "rada-fista": lambda prior: FISTA(prior, restart="rada", stop=TIGHT),
    "salsa": lambda prior: SALSA(prior, stop=TIGHT),
    "yall1": lambda prior: YALL1(prior, constrained=False, beta=10, stop=TIGHT),
}


@pytest.fixture(params=["matrix", "functions"])
def operator(request):
    dense = Dense(PHI)
    if request.param == "matrix":
        return dense
    return Custom(dense.measure, dense.back_project, shape=N, dtype=torch.float64)


def basis_pursuit(y):
    parts = linprog(np.ones(2 * N), A_eq=np.hstack([PHI, -PHI]), b_eq=y).x
    return parts[:N] - parts[N:]


def distance(x, reference):
    return np.linalg.norm(x.numpy() - reference) / np.linalg.norm(reference)


@pytest.mark.parametrize("name", PENALISED)
def test_the_lasso(name, operator):
    assert distance(PENALISED[name](Prior(rule=Fixed(LAM)))(Y, operator).x, LASSO) < 1e-5


@pytest.mark.parametrize("name", PENALISED)
def test_a_named_method_with_lam_solves_the_lasso(name):
    x = torchcs.reconstruct(Y, Dense(PHI), method=name, lam=LAM, iterations=1500).x
    assert distance(x, LASSO) < 1e-5


def test_yall1_solves_basis_pursuit(operator):
    y = PHI @ LASSO
    assert distance(YALL1(stop=TIGHT)(y, operator).x, basis_pursuit(y)) < 1e-5


def test_yall1_within_the_lassos_residual_finds_the_lasso(operator):
    sigma = np.linalg.norm(Y - PHI @ LASSO) / M**0.5
    assert distance(YALL1(stop=TIGHT)(Y, operator, noise=sigma).x, LASSO) < 1e-5


@pytest.mark.parametrize("noisy", [False, True])
def test_nesta_ends_within_its_smoothing_bound(noisy):
    best, mu = LASSO if noisy else basis_pursuit(Y), 1e-4
    epsilon, lam = np.linalg.norm(Y - PHI @ best), mu * np.linalg.norm(PHI, 2) ** 2
    solver = NESTA(Prior(rule=Falling(iterations=400, every=50, lam=lam)), stop=Stop(1000))
    x = solver(Y, Dense(PHI), noise=epsilon / M**0.5 if noisy else None).x.numpy()
    assert np.linalg.norm(Y - PHI @ x) < epsilon + 1e-8
    assert -1e-7 < np.abs(x).sum() - np.abs(best).sum() < N * mu / 2
