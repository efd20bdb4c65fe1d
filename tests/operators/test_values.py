"""Each operator against an independent implementation."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import torch

from torchcs.operators import (
    BlockDense,
    Blur,
    Custom,
    Dense,
    Fourier,
    Hadamard,
    Inpainting,
    MultiCoil,
    SpreadSpectrum,
    from_deepinv,
    random_mask,
)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def assert_same(ours, theirs, atol=1e-10):
    np.testing.assert_allclose(ours.detach().numpy(), theirs, rtol=0, atol=atol)


def centred_dft(x):
    axes = (-2, -1)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, axes), norm="ortho"), axes)


@pytest.mark.parametrize(
    "wrap",
    [np.asarray, np.asfortranarray, scipy.sparse.csc_matrix, lambda m: torch.tensor(m).to_sparse()],
)
def test_dense_is_the_matrix_product(wrap):
    matrix, x = noise(5, 12), noise(2, 3, 4)
    assert_same(Dense(wrap(matrix), (3, 4))(x), x.reshape(2, 12) @ matrix.T)


@pytest.mark.parametrize("draw", [Dense.gaussian, Dense.bernoulli, Dense.hadamard])
def test_drawn_matrices_have_unit_columns_and_follow_the_seed(draw):
    matrix = draw(64, 128, seed=1).matrix
    assert matrix.square().sum(0).mean().item() == pytest.approx(1, abs=0.05)
    assert torch.equal(matrix, draw(64, 128, seed=1).matrix)
    assert not torch.equal(matrix, draw(64, 128, seed=2).matrix)


def test_a_partial_hadamard_matrix_has_distinct_rows_of_scipys():
    products = Dense.hadamard(9, 32).matrix.numpy() * 3 @ scipy.linalg.hadamard(32)
    assert len(set(products.argmax(1))) == 9 and np.allclose(products.max(1), 32)


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_the_norm_holds_at_any_scale_in_float32(scale):
    matrix = noise(20, 30).astype(np.float32) * np.float32(scale)
    true = np.linalg.norm(matrix.astype(float), 2)
    assert Dense(matrix).norm().item() == pytest.approx(true, rel=1e-5, abs=0)
    assert true <= Dense(scipy.sparse.csr_array(matrix)).norm().item() <= 1.05 * true


def test_the_norm_follows_a_matrix_that_is_changed_in_place():
    operator = Dense(torch.eye(3))
    assert operator.norm() == 1
    operator.matrix.mul_(4)
    assert operator.norm() == 4


def test_a_matrix_can_be_learned():
    y, damping = torch.tensor(noise(3)), torch.tensor(0.5, dtype=torch.float64)

    def everything(matrix):
        operator = Dense(matrix)
        return operator.norm(), operator.adjoint(y), operator.solve(y), operator.solve(y, damping)

    matrix = torch.nn.Parameter(torch.tensor(noise(3, 5)))
    assert list(Dense(matrix).parameters()) == [matrix]
    assert torch.autograd.gradcheck(everything, matrix, fast_mode=True)


def test_block_dense_pads_with_zeros_and_reads_row_by_row():
    matrix, x = noise(4, 9), noise(5, 7)
    padded = np.pad(x, ((0, 1), (0, 2)))
    blocks = [padded[i : i + 3, j : j + 3].ravel() for i in (0, 3) for j in (0, 3, 6)]
    assert_same(BlockDense(matrix, (5, 7))(x), np.array(blocks) @ matrix.T)


@pytest.mark.parametrize("n", [1, 8, 64, 2048])
def test_hadamard_is_scipys_in_either_order(n):
    matrix, x, rows = scipy.linalg.hadamard(n, np.int8), noise(n), np.arange(n - 1, -1, -3)
    assert_same(Hadamard(n, rows=rows)(x), matrix[rows] @ x / n**0.5)
    by_sign_changes = (np.diff(matrix) != 0).sum(1).argsort()
    expected = matrix[by_sign_changes[rows]] @ x / n**0.5
    assert_same(Hadamard(n, rows=rows, order="sequency")(x), expected)


@pytest.mark.parametrize(("name", "unitary"), [("dct", scipy.fft.dctn), ("dft", scipy.fft.fftn)])
def test_spread_spectrum_is_signs_transform_and_rows(name, unitary):
    operator, x = SpreadSpectrum((6, 5), 0.4, transform=name), noise(6, 5)
    full = unitary(x * operator.signs.numpy(), norm="ortho")
    assert operator.measurement_shape == (12,)
    assert_same(operator(x), full.ravel()[operator.rows.numpy()])


@pytest.mark.parametrize("shape", [(6, 8), (5, 7)])
def test_fourier_and_coils_are_numpys(shape):
    mask, x = random_mask(shape, 0.5).numpy(), noise(*shape) + 1j * noise(*shape, seed=1)
    maps = noise(3, *shape) + 1j * noise(3, *shape, seed=2)
    assert_same(Fourier(mask)(x), np.fft.fft2(x, norm="ortho") * mask)
    assert_same(Fourier(mask, centered=True)(x), centred_dft(x) * mask)
    assert_same(MultiCoil(mask, maps)(x), centred_dft(maps * x) * mask)


@pytest.mark.parametrize("centered", [True, False])
def test_estimated_sensitivities_explain_the_unsampled_frequencies(centered):
    i, j = np.mgrid[-1:1:41j, -1:1:48j]
    picture = (i**2 + j**2 < 0.6) * (1 + 0.3 * noise(41, 48))
    places = [(1, 0), (0, 1), (-1, 0), (0, -1)]
    views = picture * [np.exp(-((i - a) ** 2 + (j - b) ** 2) + 1j * (a * j + b)) for a, b in places]
    kspace, mask = centred_dft(views), (abs(i) < 0.45) & (abs(j) < 0.4)
    if not centered:
        kspace, mask = np.fft.ifftshift(kspace, (-2, -1)), np.fft.ifftshift(mask)
    maps = MultiCoil.from_kspace(kspace * mask, centered=centered).sensitivities
    full = MultiCoil(np.ones_like(mask), maps, centered=centered)
    assert np.linalg.norm(full(full.adjoint(kspace)).numpy() - kspace) < 0.02 * np.linalg.norm(
        kspace
    )


@pytest.mark.parametrize("size", [(3, 3), (4, 5), (1, 2)])
def test_blur_is_scipys_circular_convolution(size):
    kernel, x = noise(*size), noise(7, 6, seed=1)
    assert_same(Blur(kernel, (7, 6))(x), scipy.ndimage.convolve(x, kernel, mode="wrap"))


def test_blur_finds_the_noise_in_the_frequencies_that_it_stops(photo):
    taps = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    operator = Blur(np.outer(taps, taps) / taps.sum() ** 2, photo.shape)
    y = operator(photo) + 2 * torch.tensor(noise(*photo.shape))
    assert operator.estimate_noise(y).item() == pytest.approx(2, rel=0.05)


def test_autograd_supplies_a_complex_adjoint():
    matrix, y = noise(3, 5) + 1j * noise(3, 5, seed=1), noise(3) + 1j
    operator = Custom(lambda x: x @ torch.tensor(matrix).T, shape=5, dtype=torch.complex128)
    assert_same(operator.adjoint(y), matrix.conj().T @ y)


def test_composition_is_the_matrix_product():
    a, b, x = noise(3, 6), noise(6, 4), noise(4)
    assert_same((Dense(a, (2, 3)) @ Dense(b))(x), a @ b @ x)


@pytest.mark.parametrize("name", ["Inpainting", "BlurFFT", "CompressedSensing", "MRI"])
def test_deepinv_physics_serve_as_operators(name):
    deepinv = pytest.importorskip("deepinv")
    shape, mask = (2, 8, 8), random_mask((8, 8), 0.5).float()
    options = {
        "Inpainting": {"img_size": shape, "mask": mask.expand(shape)},
        "BlurFFT": {"img_size": shape, "filter": torch.ones(1, 1, 3, 3) / 9},
        "CompressedSensing": {"img_size": shape, "m": 40, "rng": torch.Generator()},
        "MRI": {"img_size": shape, "mask": mask},
    }
    physics = getattr(deepinv.physics, name)(**options[name])
    operator, x = from_deepinv(physics, shape), torch.tensor(noise(3, *shape)).float()
    y = physics.A(x)
    assert torch.equal(operator(x), y) and torch.equal(operator.adjoint(y), physics.A_adjoint(y))
    torch.testing.assert_close(operator(x[0]), y[0])
    true = torch.linalg.matrix_norm(physics.A(torch.eye(128).reshape(-1, *shape)).flatten(1), 2)
    assert true <= operator.norm() <= 1.05 * true
    assert operator.double()(x.double()).dtype == torch.float64


def test_non_linear_physics_is_refused():
    deepinv = pytest.importorskip("deepinv")
    with pytest.raises(ValueError, match="Haze is not linear"):
        from_deepinv(deepinv.physics.Haze(), (1, 8, 8))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Dense(np.ones(4)), "needs rows and columns"),
        (lambda: Dense(np.ones((0, 4))), "is empty"),
        (lambda: Dense([[1, np.nan]]), "NaN or infinity"),
        (lambda: Dense([["a"]]), "expected numbers"),
        (lambda: Dense(np.ones((2, 6)), (2, 2)), "does not fit 6 matrix columns"),
        (lambda: Dense.gaussian(10**6, (4000, 4000)), "GiB.*use BlockDense"),
        (lambda: Dense.hadamard(4, 12), "power of two"),
        (lambda: Dense(np.ones((2, 3))) @ Dense(np.ones((2, 3))), "cannot compose"),
        (lambda: BlockDense(np.ones((2, 8)), (9, 9)), "transpose the matrix"),
        (lambda: Inpainting([[0.0, 0.3, 1.0]]), "two values"),
        (lambda: Inpainting(np.ones(4), ndim=2), "no mask over 2 axes"),
        (lambda: Hadamard(8), "either a ratio or the rows"),
        (lambda: Hadamard(8, rows=[1, 1]), "distinct"),
        (lambda: Hadamard(8, rows=[8]), "from 0 to 7"),
        (lambda: Hadamard(8, 0.5, order="paley"), "natural, sequency"),
        (lambda: SpreadSpectrum(4, 0.5, signs=[1, 0, 1, 1]), "signs must be"),
        (lambda: Blur(np.ones(3), (8, 8)), "the kernel is 3"),
        (lambda: MultiCoil(np.ones((4, 4)), np.ones((2, 4, 5))), "coils×4×4"),
        (lambda: MultiCoil.from_kspace(np.eye(16)[None]), "give the sensitivities"),
        (lambda: Custom(torch.sum, shape=4), "keep the batch axis"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_matmul_with_a_signal_points_to_the_call():
    with pytest.raises(TypeError, match=r"call operator\(x\)"):
        Dense(np.eye(2)) @ torch.ones(2)
