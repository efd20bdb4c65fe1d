import random
from types import SimpleNamespace

import pytest
import torch

from torchcs.training import BlockMatrix, KSpace, Matrix, Pictures, Pixels, SparseVectors, Spread
from torchcs.training.muon import Muon


def batches(data, loader):
    return [data.on_after_batch_transfer(batch, 0) for batch in loader]


@pytest.fixture
def pictures():
    data = Pictures(crop=16, steps=2, noise=3.0)
    data.setup("fit")
    return data


def test_training_is_fresh_and_validation_is_fixed(pictures):
    state, loader = torch.get_rng_state(), pictures.train_dataloader()
    first, second = batches(pictures, loader)
    loader.sampler.set_epoch(1)
    third = batches(pictures, loader)[0]
    for other in (second, third):
        assert not torch.equal(first.x, other.x)
        assert not torch.equal(first.operator.known, other.operator.known)
    torch.set_rng_state(state)
    one, two = (batches(pictures, pictures.val_dataloader())[0] for _ in range(2))
    assert torch.equal(one.y, two.y)
    assert (one.y - one.x)[one.operator.known].std() == pytest.approx(3, rel=0.02)


def test_processes_share_the_draws_of_one(pictures):
    alone = list(pictures.train_dataloader().sampler)
    shares = []
    for rank in (0, 1):
        pictures.trainer = SimpleNamespace(world_size=2, global_rank=rank)
        shares += pictures.train_dataloader().sampler
    assert sorted(shares) == alone


def test_sparse_vectors_have_their_density_and_a_test_set_of_their_own():
    data = SparseVectors(100, density=0.2)
    validation, test = (torch.stack(data.held_out(stage)) for stage in ("validate", "test"))
    assert (validation != 0).float().mean() == pytest.approx(0.2, abs=0.01)
    assert not torch.equal(validation, test)


@pytest.mark.parametrize(
    "sensing",
    [Pixels(0.25), KSpace(0.25), Spread(0.25), BlockMatrix(0.25, block=8), Matrix(rows=64)],
    ids=lambda sensing: type(sensing).__name__,
)
def test_sensing_takes_its_share(sensing):
    x = torch.rand(2, 16, 16, generator=torch.Generator().manual_seed(0))
    assert sensing.draw(x, random.Random(0))(x).count_nonzero() == 2 * 64


def test_strokes_are_connected_holes():
    known = Pixels(strokes=1).draw(torch.ones(8, 64, 64), random.Random(0)).known
    share = (~known).float().mean()
    assert 0.02 < share < 0.5
    assert (~known[..., 1:] & ~known[..., :-1]).float().mean() > 2 * share**2


def test_muon_steps_along_the_gradients_polar_factor():
    stack = torch.nn.Parameter(torch.zeros(2, 4, 6))
    stack.grad = torch.randn(2, 4, 6, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(stack.grad, full_matrices=False)
    Muon([stack], lr=0.1, matrix_lr=1.0).step()
    gains = left.mT @ -stack.detach() @ right.mT
    assert (gains - torch.eye(4)).abs().max() < 0.35
