"""What takes real processes: a kill, torchrun and Lightning, with gloo on loopback."""

import json
import socket
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

CONFIG = Path(__file__).parents[2] / "configs" / "predict.yaml"
JOB = "inpaint photos --known masks --method shifted-dct"
PREDICT = f"predict --config {CONFIG} --trainer.accelerator cpu"
NAMES = [f"{i}.png" for i in range(5)]


def assert_same_outputs(folder, other="one"):
    assert sorted(path.name for path in Path(folder).iterdir()) == NAMES
    for name in NAMES:
        a, b = (np.asarray(Image.open(Path(f, name)), float) for f in (folder, other))
        assert_allclose(a, b, atol=1)


def reported():
    lines = map(json.loads, Path("r.jsonl").read_text().splitlines())
    return sorted((Path(line["input"]).name, line["state"]) for line in lines)


def test_a_kill_in_the_middle_of_a_write_loses_nothing(run, spawn):
    Path("stall.py").write_text(
        "import sys, time\n"
        "from torchcs.cli import main\n"
        "from torchcs.io import pictures\n"
        "write, whole = pictures.write_bitmap, [True] * 2\n"
        "def stall(path, *arguments):\n"
        "    if whole and whole.pop():\n"
        "        return write(path, *arguments)\n"
        "    path.write_bytes(b'half a picture')\n"
        "    print('writing', flush=True)\n"
        "    time.sleep(60)\n"
        "pictures.write_bitmap = stall\n"
        "main(sys.argv[1:])\n"
    )
    process = spawn(f"stall.py {JOB} -o out --report r.jsonl")
    assert process.stdout.readline() == "writing\n"
    process.kill()
    process.wait()
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == NAMES[:2]
    assert reported() == [(name, "done") for name in NAMES[:2]]
    assert "3 done, 2 skipped" in run(f"{JOB} -o out").out
    run(f"{JOB} -o one")
    assert_same_outputs("out")


def test_torchrun_gives_each_output_once(run, spawn):
    Path("photos/5.png").write_text("the second process gets this")
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    process = spawn(f"-m {launcher} -m torchcs {JOB} -o two --overwrite --report r.jsonl")
    out, err = process.communicate(timeout=300)
    assert process.returncode != 0 and out.count("5 done, 1 failed") == 1, err
    assert err.count("torchcs: error: photos/5.png") == 1
    assert reported() == [*((name, "done") for name in NAMES), ("5.png", "failed")]
    run(f"{JOB} -o one", code=1)
    assert_same_outputs("two")


def test_predict_on_two_processes_gives_each_output_once(run, spawn):
    data = "--data.known masks --data.overwrite true --data.report r.jsonl"
    process = spawn(f"-m torchcs {PREDICT} {data} --trainer.devices 2 --trainer.strategy ddp")
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0 and out.count("5 done") == 1, err
    assert reported() == [(name, "done") for name in NAMES]
    run("inpaint photos --known masks -o one")
    assert_same_outputs("filled")


@pytest.mark.filterwarnings("ignore")
def test_predict_reconstructs_and_fails_as_the_command_does(run):
    run("sample photos --operator radial -o y")
    run("reconstruct y -o one --format png --method fourier")
    Path("y/5.npz").write_text("damaged")
    line = f"{PREDICT} --model.solver fourier --data.command reconstruct --data.inputs y"
    ending = run(f"{line} --data.format png", code=1)
    assert "5 done, 1 failed" in ending.out and "y/5.npz is truncated or damaged" in ending.err
    assert_same_outputs("filled")
    last = run(f"{line} --data.known masks", code=1).err.splitlines()[-1]
    assert last == "torchcs: error: the options for holes, tile or ndim need command: inpaint"


def test_export_makes_a_model_for_inpaint(run, refusal):
    import torch

    from torchcs.training import Unrolled

    module = Unrolled("shifted-dct", iterations=3, learn=True)
    checkpoint = {"state_dict": module.state_dict()}
    module.on_save_checkpoint(checkpoint)
    torch.save(checkpoint, "last.ckpt")
    run("export last.ckpt -o models/mine.safetensors")
    assert "--overwrite" in refusal("export last.ckpt -o models/mine.safetensors")
    assert "damaged" in refusal("export photo.png -o other.safetensors")
    run("inpaint photos --known masks -o out --method models/mine.safetensors")
    run(f"{JOB} --iterations 3 -o one")
    assert_same_outputs("out")


@pytest.mark.filterwarnings("ignore:LightningCLI")
@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ("--data.knwon masks", 2, "knwon"),
        ("--data.batch_size many", 2, "batch_size"),
        ("--config gone.yaml", 2, "gone.yaml"),
        ("--data.known gone", 1, "gone does not exist"),
        ("--ckpt_path photo.png", 1, "photo.png is damaged"),
        ("--trainer.strategy odd", 1, "strategy"),
    ],
)
def test_a_mistake_for_lightning_ends_in_one_line(run, flags, code, words):
    last = run(f"{PREDICT} {flags}", code).err.splitlines()[-1]
    assert last.startswith("torchcs: error: ") and words in last and len(last) < 400
