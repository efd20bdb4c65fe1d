import pytest
import torch

from torchcs import named_solver
from torchcs.operators import Inpainting, random_mask
from torchcs.recovery.names import PAPER_METHODS


@pytest.mark.parametrize("method", [*PAPER_METHODS, "shifted-dct"])
def test_learning_starts_from_the_untrained_solver(method, photo):
    x, operator = photo[40:56, 48:64].double(), Inpainting(random_mask((16, 16), 0.5))
    solver = named_solver(method, iterations=6).double()
    before = solver(x, operator).x
    # r = 4 lies on the edge of its range, and starts just inside it.
    names = [name for name in solver.constants() if name != "r"]
    solver.learn(*names, per_iteration=True, per_band=True)
    torch.testing.assert_close(solver(x, operator).x, before, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("method", [*PAPER_METHODS, "shifted-dct"])
@pytest.mark.parametrize("push", [-1e9, 1e9])
def test_no_update_leaves_the_valid_range(method, push):
    for constant in named_solver(method).learn().constants().values():
        constant.raw.data += push
        values = constant.values()
        assert ((values >= constant.low) & (values <= constant.high) & values.isfinite()).all()


def test_constants_are_shared_or_per_iteration_or_per_band():
    solver = named_solver("fipita", block=4, iterations=5)
    solver.learn("p").learn("q", per_iteration=True).learn("n", "lam", per_band=True)
    shapes = {k: tuple(c.raw.shape) for k, c in solver.constants().items() if c.raw is not None}
    assert shapes == {"p": (1, 1), "q": (5, 1), "n": (1, 16), "weights": (1, 16)}


def test_namesakes_can_both_be_learned():
    solver = named_solver("saita")
    found = solver.constants()
    assert (found["p"], found["prior.shrinkage.p"]) == (solver.p, solver.prior.shrinkage.p)


def test_a_solver_prints_its_learned_values():
    solver = named_solver("fici-twist").learn("gamma")
    solver.constants()["gamma"].raw.data.fill_(torch.tensor(1.25).log())
    assert "(gamma): 1.25 (learned)" in repr(solver)
    assert "(beta): 1.7\n" in repr(solver)


def test_an_unknown_constant_is_named_with_the_choices():
    with pytest.raises(ValueError, match=r"unknown constant 'gamma'; choose from .*alpha"):
        named_solver("twist").learn("gamma")
