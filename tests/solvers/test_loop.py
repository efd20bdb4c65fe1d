import pytest
import torch

from torchcs import Status
from torchcs.operators import Dense, Inpainting, random_mask
from torchcs.solvers import FISTA, ISTA, Prior, Stop, TwIST, loop
from torchcs.thresholds import Fixed
from torchcs.transforms import DCT, Blocks


@pytest.fixture
def lasso():
    """Six problems that get harder, so that they stop at different times."""
    operator = Dense.gaussian(20, 40).double()
    x = torch.stack([random_mask(40, count / 40, seed=count) for count in range(1, 7)]).double()
    return operator(x), operator


def fista(stop):
    return FISTA(Prior(rule=Fixed(0.05)), restart="reset", stop=stop)


def test_each_sample_stops_where_the_rule_is_first_met(lasso):
    seen = []
    fista(Stop(400))(*lasso, callback=lambda progress: seen.append(progress.x))
    trail = torch.stack(seen)
    met = trail.diff(dim=0).norm(dim=-1) <= 1e-5 * trail[1:].norm(dim=-1)
    first = met.int().argmax(0) + 2
    result = fista(Stop(400, 1e-5))(*lasso)
    assert len(set(first.tolist())) > 3
    assert torch.equal(result.iterations, first)
    assert (result.status == Status.CONVERGED).all()
    torch.testing.assert_close(result.x, trail[first - 1, torch.arange(6)])


def test_finished_samples_are_no_longer_computed(lasso):
    sizes = []

    class Counting(FISTA):
        def step(self, problem, state, k):
            sizes.append(len(state.x))
            return super().step(problem, state, k)

    result = Counting(Prior(rule=Fixed(0.05)), restart="reset", stop=Stop(400, 1e-5))(*lasso)
    assert (sizes[0], sizes[-1]) == (6, 1)
    assert sum(sizes) == result.iterations.sum()


def test_reading_only_now_and_then_changes_nothing(lasso, monkeypatch):
    solver = fista(Stop(400, 1e-5))
    eager = solver(*lasso, history=True)
    monkeypatch.setattr(loop, "reading_stride", lambda device: 8)
    lazy = solver(*lasso, history=True)
    assert torch.equal(lazy.iterations, eager.iterations)
    torch.testing.assert_close(lazy.x, eager.x)
    torch.testing.assert_close(lazy.history.residual, eager.history.residual)


def test_an_accelerator_is_read_only_now_and_then():
    assert loop.reading_stride(torch.device("cuda")) > loop.reading_stride(torch.device("cpu"))


def test_history_and_callback_follow_the_iterates(lasso):
    (y, operator), seen = lasso, []
    result = fista(Stop(9))(y, operator, history=True, callback=seen.append)
    assert [(p.iteration, p.total) for p in seen] == [(k, 9) for k in range(1, 10)]
    trail = torch.stack([p.x for p in seen])
    torch.testing.assert_close(result.history.residual, (y - operator(trail)).norm(dim=-1))
    change = trail.diff(dim=0).norm(dim=-1) / trail[1:].norm(dim=-1)
    torch.testing.assert_close(result.history.change[1:], change)
    assert (result.status == Status.COMPLETED).all()
    assert fista(Stop(9))(y, operator).history is None


def test_separate_blocks_equal_each_block_solved_alone(photo):
    x, known = photo[40:56, 48:72].double(), random_mask((16, 24), 0.5)
    stop = Stop(300, 1e-4)
    result = TwIST(Prior(Blocks(DCT(), 8), rule=Fixed(1.5)), stop=stop)(x, Inpainting(known))
    counts = []
    for i in (0, 8):
        for j in (0, 8, 16):
            part = (slice(i, i + 8), slice(j, j + 8))
            alone = TwIST(Prior(DCT(), rule=Fixed(1.5)), stop=stop)(
                x[part], Inpainting(known[part])
            )
            torch.testing.assert_close(result.x[part], alone.x)
            counts.append(int(alone.iterations))
    assert result.iterations == -(-sum(counts) // 6)


def test_too_long_a_step_is_reported(lasso):
    result = ISTA(Prior(rule=Fixed(0.05)), step=3, stop=Stop(50))(*lasso)
    assert (result.status[1:] == Status.DIVERGED).all()  # the first is sparse enough to bear it


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -1.0}, "noise must be finite and not negative"),
        ({"noise": torch.ones(5)}, "noise is 5 but the batch is 6"),
        ({"start": torch.ones(6, 41)}, "start is 6×41 but the signal is 6×40"),
        ({"gradient": "exact"}, "unknown gradient mode 'exact'"),
    ],
)
def test_bad_arguments_are_named(lasso, options, message):
    with pytest.raises(ValueError, match=message):
        fista(Stop(2))(*lasso, **options)
