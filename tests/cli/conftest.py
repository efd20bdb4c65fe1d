import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image

from torchcs.cli import main

ROOT = Path(__file__).parents[2]


class Ending(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def pixels(photo):
    return photo[::4, ::4][:, :28].round().numpy().astype(np.uint8)


@pytest.fixture
def known(pixels):
    return np.random.default_rng(0).random(pixels.shape) < 0.5


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, pixels, known):
    """The working folder: photo.png with mask.png, and five more in photos/ and masks/."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(pixels * known).save("photo.png")
    Image.fromarray(known).save("mask.png")
    for name, array in (("photos", pixels), ("masks", known)):
        Path(name).mkdir()
        for i in range(5):
            Image.fromarray(np.roll(array, 3 * i, int(name == "masks"))).save(f"{name}/{i}.png")
    return tmp_path


@pytest.fixture
def run(capsys):
    """Run a command line in this process, and check its exit code."""

    def run(line, code=0):
        ending = Ending(main(shlex.split(line)), *capsys.readouterr())
        assert ending.code == code, ending.err
        return ending

    return run


@pytest.fixture
def refusal(run):
    """Run a command line that must fail with one line, and return that."""

    def refusal(line, code=1):
        (message,) = run(line, code).err.splitlines()
        assert message.startswith("torchcs: error: ") and "unexpected" not in message
        return message

    return refusal


@pytest.fixture
def spawn():
    """Start Python in a new process, which ends with the test at the latest."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    # Without kernels nothing is compiled, however cold the machine is.
    environment |= {"TORCHCS_KERNELS": "0", "CUDA_VISIBLE_DEVICES": ""}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    started = []

    def spawn(line, **streams):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
        command = [sys.executable, *shlex.split(line)]
        started.append(subprocess.Popen(command, env=environment, text=True, **streams))
        return started[-1]

    yield spawn
    for process in started:
        process.terminate()
        process.communicate()
