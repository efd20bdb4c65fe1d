import pytest
import torch

from torchcs import kernels


@pytest.fixture(autouse=True)
def _kernels_on():
    if not kernels.enabled():
        pytest.skip("TORCHCS_KERNELS=0 turns the kernels off")


@pytest.fixture
def threads(monkeypatch):
    """Three threads even for small inputs, so that the work is cut at odd places."""
    monkeypatch.setattr("torchcs.kernels.threads.GRAIN", 64)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)
