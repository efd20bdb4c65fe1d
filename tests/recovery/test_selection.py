import pytest
import torch

import torchcs
from torchcs.metrics import psnr
from torchcs.operators import Dense, Fourier, Inpainting, random_mask, variable_density_mask


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.fixture
def vectors():
    x, operator = normal(3, 256) * (normal(3, 256, seed=1).argsort() < 10), Dense.gaussian(160, 256)
    return (
        x,
        operator(x) + torch.tensor([[0.003], [0.03], [0.1]]) * normal(3, 160, seed=2),
        operator,
    )


def test_it_comes_close_to_the_best_lambda_in_hindsight(vectors):
    x, y, operator = vectors
    lam = torchcs.choose_lambda(y, operator)
    grid = torch.logspace(-4, 0, 17)[:, None].expand(17, 3)
    chosen = torchcs.reconstruct(y, operator, method="fista", lam=lam).x
    tried = torchcs.reconstruct(y.expand(17, 3, 160), operator, method="fista", lam=grid).x
    assert (lam.diff() > 0).all()
    assert ((chosen - x).norm(dim=-1) < 1.3 * (tried - x).norm(dim=-1).amin(0)).all()


def test_it_follows_the_scale_of_y_and_of_the_matrix(vectors):
    _, y, operator = vectors
    lam = torchcs.choose_lambda(y[1], operator, iterations=100)
    scaled = torchcs.choose_lambda(y[1] * 1024, Dense(operator.matrix / 8), iterations=100)
    torch.testing.assert_close(scaled, lam * 128)


@pytest.mark.parametrize("kind", ["pixels", "k-space"])
def test_a_noisy_picture_gains_over_a_small_lambda(photo, kind):
    x, operator = photo[32:64, 32:64], Inpainting(random_mask((32, 32), 0.8))
    if kind == "k-space":
        operator = Fourier(variable_density_mask((32, 32), 0.7), real=True)
    y, options = operator(x + 30 * normal(32, 32)), {"method": "fista", "iterations": 30}
    lam = torchcs.choose_lambda(y, operator, **options)
    chosen, small = (torchcs.reconstruct(y, operator, lam=v, **options).x for v in (lam, 0.01))
    assert psnr(chosen, x) > psnr(small, x) + 0.3


def test_it_picks_among_given_candidates(vectors):
    _, y, operator = vectors
    assert torchcs.choose_lambda(y[1], operator, candidates=[100, 0.0625, 10]) == 0.0625


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"withheld": 1}, "withheld must be between"),
        ({"withheld": 1e-6}, "too few measurements"),
        ({"candidates": []}, "candidates must be"),
        ({"candidates": [1, -1]}, "candidates must be"),
        ({"method": "nesta"}, "nesta takes no lam"),
    ],
)
def test_bad_options_are_named(vectors, options, message):
    with pytest.raises(ValueError, match=message):
        torchcs.choose_lambda(*vectors[1:], **options)
