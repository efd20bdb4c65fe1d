import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchcs
from experiments.common import bundled
from torchcs import load_model, named_solver, save_model
from torchcs.metrics import rsnr
from torchcs.operators import BlockDense, Dense, Fourier, Inpainting, radial_mask, random_mask
from torchcs.recovery.blueprint import build, describe
from torchcs.solvers import ISTA, Prior
from torchcs.thresholds import Soft

SHAPE = (128, 128)
TRAINED_FOR = {
    "inpainting": lambda: Inpainting(random_mask(SHAPE, 0.4)),
    "block-cs": lambda: BlockDense(Dense.gaussian(256, 1024).matrix, SHAPE),
    "fourier": lambda: Fourier(radial_mask(SHAPE, 0.3), real=True),
    "fici-twist-20": lambda: Inpainting(random_mask(SHAPE, 0.4)),
    "fipita-16": lambda: Dense.gaussian(250, 500, seed=7),
}


@pytest.mark.parametrize("name", torchcs.MODELS)
def test_a_shipped_model_beats_its_untrained_start(name):
    operator, trained = TRAINED_FOR[name](), load_model(name)
    x = bundled(128)["ascent"]
    if len(operator.shape) == 1:
        x = (x.flatten()[:16000].reshape(32, 500) - 128) * random_mask((32, 500), 0.1)
    with torch.no_grad():
        after, before = (
            rsnr(solver(operator(x), operator).x, x)
            for solver in (trained, build(describe(trained)))
        )
    assert after > before + 0.5
    path = Path(__file__).parents[2] / "checkpoints" / f"{name}.safetensors"
    assert path.stat().st_size < 10**6


@pytest.mark.parametrize("method", torchcs.METHODS)
def test_every_method_comes_back_from_its_file(method, photo, tmp_path):
    solver = named_solver(method, **({} if method == "learned" else {"iterations": 4})).learn()
    for parameter in solver.parameters():
        parameter.data += 0.01
    save_model(solver, path := tmp_path / "model.safetensors")
    operator = Inpainting(random_mask((16, 16), 0.5))
    y = operator(photo[40:56, 48:64])
    with torch.no_grad():
        assert torch.equal(torchcs.reconstruct(y, operator, method=path).x, solver(y, operator).x)


def test_a_replaced_file_is_read_again(photo, tmp_path):
    path, results = tmp_path / "model.safetensors", []
    for iterations in (1, 2):
        save_model(named_solver("ista", iterations=iterations), path)
        results.append(torchcs.reconstruct(photo, Inpainting(photo > 99), method=path).iterations)
    assert results == [1, 2]


OURS = {"format": "torchcs-model", "version": "1", "architecture": json.dumps(describe(ISTA()))}


@pytest.mark.parametrize(
    ("metadata", "tensors", "message"),
    [
        ({"format": "pt"}, {}, "not a torchcs model"),
        ({"version": "2"}, {}, "format version 2, and this is 1; upgrade torchcs"),
        ({"architecture": '{"class": "os.getcwd", "arguments": {}}'}, {}, "not a torchcs class"),
        ({"architecture": '{"class": "Soft", "arguments": {}}'}, {}, "not that of a solver"),
        ({"architecture": '{"class": "ISTA", "arguments": {"a": 1}}'}, {}, "cannot be built"),
        ({"architecture": "{"}, {}, "cannot load"),
        ({}, {"stray": torch.ones(1)}, "do not fit the architecture"),
    ],
)
def test_a_wrong_file_is_explained(metadata, tensors, message, tmp_path):
    safetensors.torch.save_file(tensors, path := tmp_path / "m.safetensors", OURS | metadata)
    with pytest.raises(ValueError, match=message):
        load_model(path)


def test_a_checkpoint_and_a_missing_file_are_explained(tmp_path):
    torch.save({}, tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="convert it with `torchcs export`"):
        load_model(tmp_path / "last.ckpt")
    with pytest.raises(ValueError, match="the shipped ones are inpainting"):
        load_model(tmp_path / "none.safetensors")


def test_a_foreign_part_is_not_saved(tmp_path):
    class Mine(Soft):
        pass

    with pytest.raises(ValueError, match="Mine is not a torchcs class"):
        save_model(ISTA(Prior(shrinkage=Mine())), tmp_path / "m.safetensors")
    assert not list(tmp_path.iterdir())
