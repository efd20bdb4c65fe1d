"""`sample` and `reconstruct`. The user's own measurements are made here with NumPy alone."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import torchcs
from torchcs.cli.sample import OPERATORS
from torchcs.io.arrays import read_array, write_array
from torchcs.io.measurements import Measurement, read_measurement, write_measurement

QUICK = "--method shifted-dct --iterations 10"


@pytest.fixture
def problem():
    """A matrix, and three sparse signals in columns."""
    random = np.random.default_rng(0)
    signals = random.standard_normal((64, 3)) * (random.random((64, 3)) < 0.07)
    np.save("A.npy", matrix := random.standard_normal((40, 64)))
    return matrix, signals


def centred_fft(x):
    shifted = np.fft.ifftshift(x, (-2, -1))
    return np.fft.fftshift(np.fft.fft2(shifted, norm="ortho"), (-2, -1))


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth.astype(complex))


@pytest.mark.parametrize("operator", OPERATORS)
def test_there_and_back(run, pixels, operator):
    block = "--block 8" if operator in ("gaussian", "bernoulli") else ""
    run(f"sample photos/0.png --operator {operator} --ratio 75% {block} -o y.npz")
    stored = read_measurement("y.npz")
    assert np.count_nonzero(stored.y) == pytest.approx(0.75 * pixels.size, rel=0.15)
    text = run(f"reconstruct y.npz -o x.png --reference photos/0.png {QUICK}").out
    rsnr = -20 * np.log10(error(np.asarray(Image.open("x.png"), float), pixels))
    assert rsnr > 14 and float(re.findall("RSNR (.*) dB", text)[0]) == pytest.approx(rsnr, abs=0.1)


def test_colour_alpha_and_resolution_come_back(run, pixels):
    picture = np.stack([pixels, 255 - pixels, pixels // 2, pixels[::-1]], -1)
    Image.fromarray(picture).save("a.png", dpi=(200, 200))
    run("sample a.png --ratio 1 -o y.npz")
    run(f"reconstruct y.npz -o x.png {QUICK}")
    assert_array_equal(Image.open("x.png"), picture)
    assert Image.open("x.png").info["dpi"] == pytest.approx((200, 200), abs=0.1)


@pytest.mark.parametrize("operator", ["pixels", "fourier"])
def test_noise_has_its_level_and_follows_the_seed(run, operator):
    for name, flags in {"clean": "", "a": "--noise 3", "b": "--noise 3", "c": "--seed 1"}.items():
        run(f"sample photos --operator {operator} {flags} -o {name}")
    clean, a, b, c = (read_measurement(f"{name}/0.npz") for name in ("clean", "a", "b", "c"))
    noise, sampled = a.y - clean.y, a.operator.support().numpy()
    assert (a.noise, clean.noise) == (3, None) and not noise[..., ~sampled].any()
    assert np.sqrt(np.mean(abs(noise[..., sampled]) ** 2)) == pytest.approx(3, rel=0.1)
    assert_array_equal(a.y, b.y)
    assert (c.operator.support().numpy() != sampled).any()
    other = read_measurement("a/1.npz").y - read_measurement("clean/1.npz").y
    assert abs(other - noise).max() > 1


def test_a_folder_of_unlike_measurements_equals_each_alone(run):
    run("sample photos/0.png photos/1.png --operator radial -o y")
    run("sample photos/2.png --operator radial --seed 1 -o y/")
    run("sample photos/3.png --operator radial --noise 20 -o y/")
    run(f"reconstruct y -o x --report r.jsonl {QUICK}")
    for i in range(4):
        m = read_measurement(f"y/{i}.npz")
        alone = torchcs.reconstruct(
            m.y, m.operator, noise=m.noise, method="shifted-dct", iterations=10
        )
        assert_allclose(np.load(f"x/{i}.npy"), alone.x[0, 0], atol=0.05)
    lines = [json.loads(line) for line in Path("r.jsonl").read_text().splitlines()]
    assert [(line["status"], line["iterations"]) for line in lines] == [("completed", 10)] * 4


def test_a_file_from_python_with_a_mask_for_each_sample(run, photo):
    x = photo[:24, :24].expand(3, -1, -1)
    masks = np.random.default_rng(0).random((3, 24, 24)) < 0.6
    operator = torchcs.operators.Inpainting(masks)
    write_measurement("y.npz", Measurement(operator(x), operator))
    run(f"reconstruct y.npz -o x.npy {QUICK}")
    expected = torchcs.reconstruct(operator(x), operator, method="shifted-dct", iterations=10).x
    assert_allclose(np.load("x.npy"), expected, atol=1e-3)


@pytest.mark.parametrize("layout", ["columns", "rows", "column", "vector", "transposed", "sparse"])
def test_results_are_laid_out_like_their_measurements(run, problem, layout):
    matrix, x = problem
    x = {"column": x[:, :1], "vector": x[:, 0]}.get(layout, x)
    y, x = ((matrix @ x).T, x.T) if layout == "rows" else (matrix @ x, x)
    stored = {"transposed": matrix.T, "sparse": scipy.sparse.csc_array(matrix)}.get(layout, matrix)
    scipy.io.savemat("data.mat", {"A": stored, "x": x})
    np.save("y.npy", y)
    text = run("reconstruct y.npy --matrix data.mat:A --reference data.mat:x -o x.npy").out
    assert_allclose(np.load("x.npy"), x, atol=1e-3, strict=True)
    assert float(re.findall("RSNR (.*) dB", text)[0]) > 60 and "SSIM" not in text


def test_sampling_columns_with_a_matrix(run, problem):
    matrix, x = problem
    np.save("x.npy", x)
    run("sample x.npy --matrix A.npy -o y.npz")
    assert_allclose(read_measurement("y.npz").y[0], (matrix @ x).T)
    run("reconstruct y.npz -o back.mat --plot plots/a.svg")
    assert_allclose(scipy.io.loadmat("back.mat")["x"], x, atol=1e-3)
    assert "convergence" in Path("plots/a.svg").read_text()


def test_blocks_are_read_row_by_row(run, refusal, pixels, problem):
    matrix, padded = problem[0], np.pad(pixels, ((0, 0), (0, 4)))
    np.save("y.npy", padded.reshape(4, 8, 4, 8).swapaxes(1, 2).reshape(16, 64) @ matrix.T)
    run(f"reconstruct y.npy --matrix A.npy --shape 32x28 -o x.tif {QUICK}")
    assert error(np.asarray(Image.open("x.tif")), pixels) < 0.25
    run("sample photos/0.png --matrix A.npy -o y.npz")
    assert_allclose(read_measurement("y.npz").y[0, 0], np.load("y.npy"), atol=0.01)
    assert "check --shape" in refusal("reconstruct y.npy --matrix A.npy --shape 64x64 -o z.png")


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("phase", [1, 1j])
def test_kspace_conventions_are_read_from_the_data(run, pixels, centered, phase):
    x = pixels[:31] * phase
    mask = torchcs.operators.radial_mask(x.shape, 0.7, centered=centered).numpy()
    full = centred_fft(x) if centered else np.fft.fft2(x, norm="ortho")
    np.save("full.npy", full)
    np.save("k.npy", full * mask)
    Image.fromarray(mask).save("k.png")
    assert not run(f"reconstruct k.npy --kspace -o a.npy {QUICK}").err
    run(f"reconstruct full.npy --kspace-mask k.png -o b.npy {QUICK}")
    assert np.iscomplexobj(np.load("a.npy")) == (phase == 1j)
    assert error(np.load("a.npy"), x) < 0.15
    assert_allclose(np.load("b.npy"), np.load("a.npy"))


def test_a_shifted_mask_and_other_units_are_pointed_out(run, pixels):
    mask = torchcs.operators.radial_mask(pixels.shape, 0.4).numpy()
    np.save("k.npy", np.fft.fft2(pixels) * mask)
    np.save("shifted.npy", np.fft.fftshift(mask))
    assert "shifted?" in run(f"reconstruct k.npy --kspace-mask shifted.npy -o a.npy {QUICK}").err
    ending = run(f"reconstruct k.npy --kspace --reference photos/0.png -o b.npy {QUICK}")
    assert re.search(r"result is (29|30)\.?\d* times the size", ending.err)


def test_coils_first_or_last_given_or_estimated(run, pixels):
    rows, columns = np.mgrid[:32, :28] / 32
    maps = np.stack([np.exp(-((rows - r) ** 2) + 1j * r * columns) for r in (0, 0.5, 1)])
    maps /= np.linalg.norm(maps, axis=0)
    mask = np.zeros((32, 28), bool)
    mask[::2] = mask[8:24] = True
    kspace = centred_fft(maps * pixels) * mask
    np.save("k.npy", kspace)
    for name, array in (("k", kspace), ("maps", maps)):  # BART: x, y, z, coil
        write_array(f"{name}.cfl", np.moveaxis(array, 0, -1)[:, :, None])
    run(f"reconstruct k.npy --coils -o a.npy {QUICK}")
    run(f"reconstruct k.cfl --sensitivities maps.cfl -o b.cfl {QUICK}")
    assert error(abs(np.load("a.npy")), pixels) < 0.2
    assert error(read_array("b.cfl"), pixels) < 0.15
    assert "3 planes as slices" in run(f"reconstruct k.npy --kspace -o c.npy {QUICK}").err
    assert error(np.load("c.npy"), maps * pixels) < 0.2


def test_plot_never_replaces_a_file_unasked(run, refusal):
    run("sample photos -o y")
    line = f"reconstruct y/0.npz --reference photos/0.png {QUICK}"
    assert "mask.png exists" in refusal(f"{line} -o x.png --plot mask.png")
    assert "this run reads" in refusal(f"{line} -o x.png --plot photos/0.png --overwrite")
    assert "also the output" in refusal(f"{line} -o x.png --plot x.png")
    assert "one file" in refusal("reconstruct y -o x --plot p.png")
    run(f"{line} -o x.png --plot mask.png --overwrite")
    assert Image.open("mask.png").width > 1500


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("y.npy -o x.npy", "--matrix FILE, --kspace"),
        ("two.npz --matrix A.npy -o x.npy", "'y' (40), 'z' (7); pick one"),
        ("two.npz:z --matrix A.npy -o x.npy", "40×64 and the measurements are 7"),
        ("nan.npy --matrix A.npy -o x.npy", "NaN or infinity"),
        ("y.npy --matrix y.npy -o x.npy", "a matrix has two axes"),
        ("y.npy --matrix A.npy -o x.png", "not a picture"),
        ("y.npy --matrix A.npy --shape 60 -o x.npy", "fit neither"),
        ("y.npy --matrix A.npy --method learned -o x.npy", "for pictures"),
        ("y.npy --matrix A.npy --kspace -o x.npy", "not both"),
        ("y.npy --shape 8x8 -o x.npy", "--shape goes with --matrix"),
        ("A.npy --coils -o x.npy", "no axis of coils"),
        ("A.npy --kspace-mask mask.png -o x.npy", "32×28 but A.npy is 40×64"),
        ("own.npz --matrix A.npy -o x.npy", "its own operator"),
    ],
)
def test_mistakes(run, refusal, problem, line, words):
    y = problem[0] @ problem[1][:, 0]
    np.save("y.npy", y)
    np.save("nan.npy", y * np.nan)
    np.savez("two.npz", y=y, z=y[:7])
    run("sample photo.png -o own.npz")
    assert words in refusal(f"reconstruct {line}")
    assert not list(Path().glob("x.*"))
