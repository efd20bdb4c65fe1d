import numpy as np
import pytest
import pywt.data
import torch

import torchcs
from torchcs.metrics import psnr
from torchcs.operators import Blur, Custom, Dense, Inpainting, MultiCoil, random_mask
from torchcs.recovery.names import PAPER_METHODS
from torchcs.solvers import Status
from torchcs.transforms import CDF97, DCT, Undecimated

WITHOUT_LAM = ("fici-twist", "nesta", "saita", "co-l1")
every_method = pytest.mark.parametrize("method", PAPER_METHODS)


def normal(*shape, dtype=torch.float32, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def sparse(count, dtype=torch.float32):
    return normal(count, 256, dtype=dtype) * (normal(count, 256, seed=1).argsort() < 10)


def errors(x, reference):
    return (x - reference).norm(dim=-1) / reference.norm(dim=-1)


@every_method
def test_sparse_vectors_at_any_scale(method):
    x = sparse(6) * torch.tensor([1, 1e-6, 4095]).repeat(2)[:, None]
    gains = torch.tensor([100, 1e-3]).repeat_interleave(3)[:, None, None]
    operator = Dense(normal(6, 128, 256, seed=2) * gains)
    result = torchcs.reconstruct(operator(x), operator, method=method)
    assert errors(result.x, x).max() < 0.01 and result.status.max() <= Status.COMPLETED


@every_method
def test_noisy_complex_vectors_through_plain_functions(method):
    x, matrix = sparse(2, torch.complex64), normal(128, 256, dtype=torch.complex64, seed=2) / 11
    operator = Custom(lambda v: v @ matrix.T, lambda v: v @ matrix.conj(), shape=256, dtype=x.dtype)
    y = operator(x) + 0.02 * normal(2, 128, dtype=x.dtype, seed=3)
    assert errors(torchcs.reconstruct(y, operator, method=method, noise=0.02).x, x).max() < 0.08


@every_method
def test_a_picture_from_half_of_its_pixels(method, photo):
    x, operator = photo[32:64, 32:64], Inpainting(random_mask((32, 32), 0.5))
    flat = torch.where(operator.known, x, x.mean())
    assert psnr(torchcs.reconstruct(operator(x), operator, method=method).x, x) > psnr(flat, x) + 6


@every_method
def test_a_complex_picture_from_coils_in_a_short_run(method, photo):
    ramp = torch.linspace(-1, 1, 32)
    maps = torch.stack([torch.exp(-((ramp - a) ** 2) + 1j * a * ramp[:, None]) for a in (-1, 1)])
    mask = torchcs.operators.variable_density_mask((32, 32), 0.5, centered=True)
    x, operator = photo[32:64, 32:64] * torch.exp(1j * ramp), MultiCoil(mask, maps)
    result = torchcs.reconstruct(operator(x), operator, method=method, iterations=60)
    assert result.iterations == 60 and psnr(result.x, x) > 24


@every_method
def test_deblurring_sharpens(method, photo):
    x, operator = photo[32:64, 32:64], Blur(torch.ones(3, 3) / 9, (32, 32))
    y = operator(x) + normal(32, 32)
    result = torchcs.reconstruct(y, operator, method=method, noise=1.0, iterations=100)
    assert psnr(result.x, x) > psnr(y, x) + 3


@pytest.mark.parametrize("transform", ["db4", CDF97(), Undecimated("db2", levels=3)], ids=str)
def test_wavelets_are_weighted_by_level_on_a_picture(transform, photo):
    x, operator = photo[:64, :64], Inpainting(random_mask((64, 64), 0.4))
    weighted = torchcs.named_solver("fipita", transform=transform, iterations=60)
    plain = torchcs.named_solver("fipita", transform=transform, iterations=60)
    plain.prior.weights = torchcs.solvers.Prior().weights
    with_weights, without = (psnr(s(operator(x), operator).x, x) for s in (weighted, plain))
    assert with_weights > without + 1


@every_method
def test_a_vector_that_is_sparse_in_the_dct_from_half_of_its_samples(method):
    x, operator = DCT(ndim=1).inverse(sparse(1)), Inpainting(random_mask(256, 0.5))
    assert errors(torchcs.reconstruct(operator(x), operator, method=method).x, x) < 0.01


def test_an_ecg_with_an_offset_in_wavelets():
    x, operator = torch.tensor(pywt.data.ecg()).float(), Dense.gaussian(410, 1024)
    found = torchcs.reconstruct(operator(x + 1000), operator, transform="db4").x - 1000
    assert errors(found - x.mean(), x - x.mean()) < 0.1


def test_a_picture_that_is_sparse_as_it_stands():
    x, operator = sparse(1).reshape(16, 16), Dense.gaussian(128, (16, 16))
    found = torchcs.reconstruct(operator(x), operator, transform="identity").x
    assert errors(found.flatten(), x.flatten()) < 1e-3


@pytest.mark.parametrize("method", [m for m in PAPER_METHODS if m not in WITHOUT_LAM])
def test_lam_per_sample(method):
    operator, lams = Dense.gaussian(128, 256).double(), [0.3, 0.01]
    y = operator(sparse(1, torch.float64))[0]

    def solve(y, lam):
        return torchcs.reconstruct(y, operator, method=method, lam=lam, iterations=30).x

    alone = torch.stack([solve(y, lam) for lam in lams])
    assert errors(alone[0], alone[1]) > 0.01
    for given in (torch.tensor(lams, dtype=torch.float64), np.array(lams), lams):
        torch.testing.assert_close(solve(y.expand(2, -1), given), alone)


@pytest.mark.parametrize("method", WITHOUT_LAM)
def test_lam_is_refused_where_it_means_nothing(method):
    with pytest.raises(ValueError, match=f"{method} takes no lam: .* leave lam out"):
        torchcs.named_solver(method, lam=1.0)
