import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback
from PIL import Image

import torchcs
from torchcs.cli import main
from torchcs.training import Unrolled
from torchcs.training.cli import run

ROOT = Path(__file__).parents[2]
CONFIGS = sorted(set((ROOT / "configs").glob("*.yaml")) - {ROOT / "configs/predict.yaml"})


class Killed(Exception):
    pass


class Kill(Callback):
    def on_train_batch_start(self, trainer, *rest):
        if trainer.global_step == 6:
            raise Killed


sys.modules["fit_tests"] = sys.modules[__name__]  # so that a config can name Kill


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch, photo):
    monkeypatch.chdir(tmp_path)
    Path("pictures").mkdir()
    for i, (top, left) in enumerate([(0, 0), (0, 58), (58, 0), (30, 30)]):
        crop = photo[top : top + 70, left : left + 70]
        Image.fromarray(crop.byte().numpy()).save(f"pictures/{i}.png")


def config(model=None, data=None, **trainer):
    pictures = {"folder": "pictures", "crop": 24, "steps": 4}
    settings = {
        "model": model or {"solver": "twist", "iterations": 3, "learn": True, "lr": 0.1},
        "data": data or {"class_path": "torchcs.training.Pictures", "init_args": pictures},
        "trainer": {
            "max_epochs": 3,
            "accelerator": "cpu",
            "default_root_dir": "run",
            "enable_progress_bar": False,
            "log_every_n_steps": 1,
            "logger": {"class_path": "CSVLogger", "init_args": {"save_dir": "run"}},
        }
        | trainer,
    }
    Path("mine.yaml").write_text(yaml.safe_dump(settings))
    return ["--config", "mine.yaml"]


def logged(name):
    files = sorted(Path("run").rglob("metrics.csv"))
    rows = [row for file in files for row in csv.DictReader(file.read_text().splitlines())]
    return [float(row[name]) for row in rows if row.get(name)]


def weights(path="run/last.ckpt"):
    return torch.load(path, weights_only=True)["state_dict"]


def test_a_short_fit_lowers_the_validation_error_and_logs_it(capsys):
    prior = {"class_path": "LearnedPrior", "init_args": {"layers": 2, "channels": 4, "width": 8}}
    solver = {"class_path": "Inertial", "init_args": {"prior": prior, "stop": {"iterations": 2}}}
    arguments = config({"solver": solver, "learn": ["momentum"]}, max_epochs=2)
    assert main(["validate", *arguments]) == 0
    assert main(["fit", *arguments, "--data.steps", "20"]) == 0
    # The checkpoint brings its own solver, whatever the config names.
    assert main(["test", *config(), "--ckpt_path", "run/last.ckpt"]) == 0
    before, *_, after = logged("val/psnr")
    assert after > before + 0.2
    assert logged("test/psnr") == pytest.approx([after])
    assert 0 < logged("val/ssim")[-1] < 1
    assert logged("learned/momentum")[-1] != pytest.approx(0.6)
    assert Image.open(next(Path("run").rglob("sample0.png"))).size == (210, 70)


def test_a_killed_run_resumes_to_the_same_weights():
    run(["fit", *config(default_root_dir="whole")])
    with pytest.raises(Killed):
        run(["fit", *config(callbacks=[{"class_path": "fit_tests.Kill"}])])
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 4
    run(["fit", *config(), "--ckpt_path", "last"])
    torch.testing.assert_close(weights(), weights("whole/last.ckpt"))


def test_a_run_starts_from_the_weights_of_another():
    run(["fit", *config(default_root_dir="first", max_epochs=1)])
    run(["fit", *config(max_epochs=1), "--model.initial", "first/last.ckpt", "--model.lr", "0"])
    torch.testing.assert_close(weights(), weights("first/last.ckpt"))


def test_two_processes_train_and_the_checkpoint_alone_rebuilds_the_model():
    arguments = [*config(max_epochs=1), "--data.batch_size", "2"]
    ddp = ["--trainer.strategy", "ddp", "--trainer.devices", "2"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"}
    environment |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    command = [sys.executable, "-m", "torchcs", "fit", *arguments, *ddp]
    subprocess.run(command, env=environment, check=True, timeout=300)
    rebuilt = Unrolled.load_from_checkpoint("run/last.ckpt")
    assert rebuilt.solver.constants()["step"].values() != 1

    assert main(["export", "run/last.ckpt", "-o", "mine.safetensors"]) == 0
    exported = torchcs.load_model("mine.safetensors")
    torch.testing.assert_close(exported.state_dict(), rebuilt.solver.state_dict())


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_config_takes_a_step(path):
    brief = ["--trainer.max_epochs", "1", "--trainer.limit_val_batches", "0", "--data.steps", "1"]
    settings = yaml.safe_load(path.read_text())
    if "initial" in settings["model"]:
        brief += ["--model.initial", "inpainting"]
    if "folder" in settings["data"]["init_args"]:
        brief += ["--data.folder", "pictures", "--data.validation", "1"]
    run(["fit", "--config", str(path), *brief, "--trainer.default_root_dir", "run"])
    assert all(value.isfinite().all() for value in weights().values())
    recipe = Unrolled.load_from_checkpoint("run/last.ckpt").solver
    if shipped := {"fici-twist": "fici-twist-20"}.get(
        path.stem, path.stem in torchcs.MODELS and path.stem
    ):
        describe = torchcs.recovery.blueprint.describe
        assert describe(recipe) == describe(torchcs.load_model(shipped))


def test_arrays_are_trained_on():
    np.save("waves.npy", np.sin(np.outer(np.linspace(0.1, 0.5, 12), np.arange(64))))
    data = {"class_path": "torchcs.training.Arrays", "init_args": {"file": "waves.npy", "steps": 5}}
    model = {"ndim": 1, "iterations": 3, "learn": True, "lr": 0.1, "floor": 1e-6, "peak": 1}
    run(["fit", *config(model, data)])
    assert logged("val/nmse")[-1] < logged("val/nmse")[0]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--data.folder", "nowhere"], "there is no folder nowhere"),
        (["--data.crop", "99"], "is 70×70, less than the crop of 99"),
        (["--data.validation", "4"], "leave none to train on"),
        (["--model.learn", "false"], "there is nothing to learn"),
        (["--model.learn", "[gamma]"], "unknown constant 'gamma'"),
        (["--model.initial", "inpainting"], "do not fit the architecture"),
        (["--model.lern", "true"], "lern"),
        (["--version", "2"], "format version 2"),
        (["--ckpt_path", "pictures/0.png"], "is damaged"),
        (["--ckpt_path", str(ROOT / "tests/fixtures/checkpoint-v1.ckpt")], "another config"),
        (["--ckpt_path", "none.ckpt"], "there is no checkpoint none.ckpt"),
    ],
)
def test_a_mistake_gets_one_line(extra, message, capsys):
    assert main(["fit", *config(), *extra]) != 0
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_users_config_is_not_replaced():
    Path("config.yaml").write_text("mine")
    run(["fit", *config(logger=False, default_root_dir=".", max_epochs=1)])
    assert Path("config.yaml").read_text() == "mine"
