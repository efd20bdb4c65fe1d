"""What every transform promises. A new transform inherits these tests by joining the table."""

import pytest
import torch

from torchcs import kernels
from torchcs.transforms import CDF97, DCT, Blocks, Identity, Undecimated, Union, Wavelet

TRANSFORMS = {
    "identity": lambda n: Identity(ndim=n),
    "dct": lambda n: DCT(ndim=n),
    "cdf97": lambda n: CDF97(ndim=n),
    "cdf97, two levels": lambda n: CDF97(levels=2, ndim=n),
    "haar": lambda n: Wavelet("haar", ndim=n),
    "db4": lambda n: Wavelet("db4", levels=3, ndim=n),
    "dct blocks": lambda n: Blocks(DCT(ndim=n), 4),
    "cdf97 blocks": lambda n: Blocks(CDF97(ndim=n), (8, 3, 2)[:n]),
    "moving blocks": lambda n: Blocks(DCT(ndim=n), 8, shifts=3, moving=True),
    "undecimated": lambda n: Undecimated("db2", levels=2, ndim=n),
    "union": lambda n: Union([Undecimated("db1", ndim=n), DCT(ndim=n)]),
    "mixed union": lambda n: Union([CDF97(ndim=n), Blocks(DCT(ndim=n), 4, shifts=2)]),
}
SHAPES = [(1,), (37,), (301,), (17, 23), (1, 9), (2, 2), (1, 1), (3, 259), (40, 33), (5, 4, 3)]
each_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)
each_dtype = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)


@pytest.fixture(params=TRANSFORMS)
def build(request):
    with kernels.disabled():  # the kernels have their own tests, against these definitions
        yield TRANSFORMS[request.param]


def noise(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@each_shape
@each_dtype
def test_any_size_comes_back_and_the_adjoint_is_one(build, shape, dtype):
    transform, x = build(len(shape)), noise(2, *shape, dtype=dtype)
    before = x.clone()
    c = transform(x, 3)
    assert c.shape == (2, *transform.coefficient_shape(shape))
    torch.testing.assert_close(transform.inverse(c, shape, 3), x, rtol=0, atol=1e-10)

    d = noise(*c.shape, dtype=dtype, seed=1)
    untouched = d.clone()
    back = transform.adjoint(d, shape, 3)
    assert abs((c.conj() * d).sum() - (x.conj() * back).sum()) < 1e-10
    if transform.parseval:
        torch.testing.assert_close(transform.adjoint(c, shape, 3), x, rtol=0, atol=1e-10)
    assert torch.equal(x, before) and torch.equal(d, untouched)


@each_shape
def test_every_coefficient_has_a_band(build, shape):
    transform, x = build(len(shape)), noise(*shape)
    size = transform.coefficient_shape(shape)
    bands = transform.bands(x).expand(size)
    assert bands.min() >= 0 and bands.max() < transform.band_count
    assert transform.coarse(x).expand(size).dtype == torch.bool


def test_a_constant_lies_in_the_coarse_coefficients(build):
    transform, x = build(2), torch.ones(16, 32, dtype=torch.float64)
    if isinstance(transform, Identity):
        assert not transform.coarse(x).any()
    else:
        assert (transform(x) * ~transform.coarse(x)).abs().max() < 1e-9


def test_a_sample_does_not_depend_on_its_batch(build):
    transform, x = build(2), noise(2, 3, 9, 11)
    torch.testing.assert_close(transform(x)[1, 2], transform(x[1, 2]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(5, 6), (2, 259)], ids=str)
@each_dtype
def test_all_three_maps_are_differentiable(build, shape, dtype):
    transform, x = build(2), noise(*shape, dtype=dtype).requires_grad_()
    c = transform(x).detach().requires_grad_()
    assert torch.autograd.gradcheck(transform, x, fast_mode=True)
    assert torch.autograd.gradcheck(lambda c: transform.inverse(c, shape), c, fast_mode=True)
    assert torch.autograd.gradcheck(lambda c: transform.adjoint(c, shape), c, fast_mode=True)


def test_the_matrix_does_the_same(build):
    transform, x = build(2), noise(5, 6)
    torch.testing.assert_close(transform.matrix((5, 6)) @ x.flatten(), transform(x).flatten())


def test_it_follows_the_device_and_precision_of_the_data(build, device):
    transform, x = build(2), noise(9, 140)
    exact = transform(x)
    single = transform.to(device, torch.float32)(x.to(device, torch.float32))
    assert single.dtype == torch.float32 and single.device.type == torch.device(device).type
    torch.testing.assert_close(single.cpu().double(), exact, rtol=0, atol=1e-4)
    assert torch.equal(transform.to("cpu", torch.float64)(x), exact)


def test_it_reads_no_values(build):
    transform, x = build(2).to("meta"), torch.empty(2, 9, 300, device="meta")
    c = transform(x, torch.zeros((), dtype=torch.long, device="meta"))
    for back in (transform.inverse(c, x.shape), transform.adjoint(c, x.shape)):
        assert back.is_meta and back.shape == x.shape
    assert transform.bands(x).is_meta


def test_it_can_be_trained_after_inference_mode(build):
    transform, x = build(2), noise(13, 271).float()
    with torch.inference_mode():
        transform.inverse(transform(x), x.shape)
    transform.inverse(transform(x.requires_grad_()), x.shape).sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x), rtol=0, atol=1e-4)


def test_the_global_random_state_is_left_alone(build):
    x, state = noise(7, 10), torch.get_rng_state()
    assert torch.equal(build(2)(x, 5), build(2)(x, 5))
    assert torch.equal(torch.get_rng_state(), state)


def test_whole_numbers_are_transformed_as_real_ones(build):
    x = torch.arange(30, dtype=torch.uint8).reshape(5, 6)
    torch.testing.assert_close(build(2)(x).float(), build(2)(x.float()))
