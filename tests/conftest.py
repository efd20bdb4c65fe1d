import os
from pathlib import Path

import pytest
import pywt.data
import torch

from experiments.common import best_device

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture
def device():
    return best_device()


@pytest.fixture
def data():
    if not os.environ.get("TORCHCS_DATA"):
        pytest.skip("TORCHCS_DATA does not name the folder of public data")
    return Path(os.environ["TORCHCS_DATA"])


@pytest.fixture
def photo():
    """The photographer's head and camera, on the 0..255 scale."""
    halved = torch.nn.functional.avg_pool2d(torch.tensor(pywt.data.camera())[None].float(), 2)
    return halved[0, 24:152, 56:184].contiguous()
