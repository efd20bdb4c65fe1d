"""Files that a release wrote. They must load in every later one, so they are never rewritten."""

from pathlib import Path

import pytest
import torch

import torchcs
from torchcs.cli import main
from torchcs.training import Unrolled

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.mark.parametrize(
    "load",
    [
        lambda: torchcs.load_model(FIXTURES / "model-v1.safetensors"),
        lambda: Unrolled.load_from_checkpoint(FIXTURES / "checkpoint-v1.ckpt").solver,
    ],
    ids=["model", "checkpoint"],
)
def test_a_stored_solver_computes_what_it_did(load):
    x = torch.arange(16.0).reshape(4, 4)
    operator = torchcs.operators.Inpainting(x % 3 == 0)
    row = load()(operator(x**2), operator).x[1]
    assert row.tolist() == pytest.approx([29.302, 35.679, 36.0, 63.715], abs=2e-3)


def test_a_stored_config_resumes_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored = [
        "--config",
        FIXTURES / "config-v1.yaml",
        "--ckpt_path",
        FIXTURES / "checkpoint-v1.ckpt",
    ]
    assert main(["fit", *map(str, stored), "--trainer.max_epochs", "2"]) == 0
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 20
