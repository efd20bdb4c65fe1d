import json
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import torch
from numpy.testing import assert_allclose

from torchcs import operators
from torchcs.io.measurements import Measurement, fingerprint, read_measurement, write_measurement

FIXTURE = Path(__file__).parents[1] / "fixtures" / "measurement-v1.npz"
SHAPE = (6, 5)
MASK = operators.random_mask(SHAPE, 0.5)
MAPS = np.random.default_rng(0).standard_normal((2, *SHAPE)) * (1 + 2j)
OPERATORS = {
    "inpainting": lambda: operators.Inpainting(MASK),
    "inpainting rows": lambda: operators.Inpainting(MASK, ndim=1),
    "dense": lambda: operators.Dense.gaussian(9, SHAPE),
    "blocks": lambda: operators.BlockDense(np.eye(4, 6), SHAPE, block=(2, 3)),
    "hadamard": lambda: operators.Hadamard(SHAPE, 0.5, order="sequency", seed=3),
    "spread": lambda: operators.SpreadSpectrum(SHAPE, 0.5, transform="dft", real=False, seed=3),
    "fourier": lambda: operators.Fourier(MASK, real=True, centered=True),
    "coils": lambda: operators.MultiCoil(MASK, MAPS, centered=False),
}


def rewritten(folder, change):
    with np.load(FIXTURE) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["torchcs_measurement"]))
    change(header, arrays)
    np.savez(folder / "a.npz", **arrays | {"torchcs_measurement": json.dumps(header)})
    return folder / "a.npz"


@pytest.mark.parametrize("name", OPERATORS)
def test_the_operator_that_comes_back_is_the_same(tmp_path, name):
    operator = OPERATORS[name]()
    x = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0))
    write_measurement(tmp_path / "a.npz", Measurement(operator(x), operator, noise=0.5))
    stored = read_measurement(tmp_path / "a.npz")
    assert stored.noise == 0.5 and torch.equal(stored.operator(x), operator(x))
    assert torch.equal(stored.operator.adjoint(stored.y), operator.adjoint(operator(x)))
    prints = [
        key
        for key, make in OPERATORS.items()
        if fingerprint(make()) == fingerprint(stored.operator)
    ]
    assert prints == [name]


def test_a_file_of_version_1_always_loads():
    """It measures an 8×8 ramp by spread spectrum. Never write it anew."""
    stored, ramp = read_measurement(FIXTURE), 4.0 * np.arange(64).reshape(8, 8)
    assert (stored.form.shape, stored.form.dtype, stored.form.mode) == ((8, 8), "uint8", "grey")
    with np.load(FIXTURE) as arrays:
        spectrum = scipy.fft.dctn(ramp * arrays["operator.signs"], norm="ortho")
        assert_allclose(stored.y[0, 0], spectrum.ravel()[arrays["operator.rows"]], atol=1e-3)
    assert_allclose(stored.operator(ramp), stored.y[0, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda h, a: h.update(version=2), "version 2.*upgrade"),
        (lambda h, a: h["operator"].update(kind="Custom"), "unknown operator 'Custom'"),
        (lambda h, a: h["operator"].update(shape=[10**5, 10**5]), "--max-values"),
        (lambda h, a: h["form"].update(shape=[9, 9]), "differ in size"),
        (lambda h, a: a.update(y=a["y"][..., 1:]), "damaged"),
        (lambda h, a: a.pop("operator.rows"), "damaged"),
        (lambda h, a: a.update(y=np.array([print])), "pickled"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(tmp_path, change, words):
    with pytest.raises(ValueError, match=rf"a\.npz.*{words}"):
        read_measurement(rewritten(tmp_path, change))


def test_an_operator_that_cannot_be_stored_is_refused(tmp_path):
    operator = operators.Inpainting(MASK) @ operators.Blur(np.ones((3, 3)), SHAPE)
    with pytest.raises(ValueError, match="build the operator in Python"):
        write_measurement(tmp_path / "a.npz", Measurement(np.zeros(SHAPE), operator))
    assert not list(tmp_path.iterdir())
