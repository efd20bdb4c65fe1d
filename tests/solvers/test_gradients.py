import pytest
import torch
from torch import nn

from experiments.memory import peak_bytes
from torchcs import named_solver
from torchcs.operators import Dense, Inpainting, random_mask
from torchcs.recovery.names import PAPER_METHODS
from torchcs.solvers import FIPITA, FISTA, ISTA, Inertial, LearnedPrior, Prior, Stop, TwIST
from torchcs.thresholds import FICI, Fixed, Power
from torchcs.transforms import DCT, Blocks


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def check(solver, y, operator, skipped=()):
    """gradcheck in y and in every parameter."""
    named = {k: p for k, p in solver.named_parameters() if not k.endswith(skipped)}

    def run(y, *values):
        return torch.func.functional_call(
            solver, dict(zip(named, values, strict=True)), (y, operator)
        ).x

    values = [v.detach().clone().requires_grad_() for v in (y, *named.values())]
    return torch.autograd.gradcheck(run, values, fast_mode=True, eps=1e-7)


@pytest.mark.parametrize("method", [*PAPER_METHODS, "shifted-dct"])
def test_gradcheck(method):
    solver = named_solver(method, ndim=1, iterations=6).double().learn()
    # Γ and λ_P have a substitute derivative, as their true one is zero almost everywhere.
    assert check(solver, normal(2, 12), Dense(normal(12, 20, seed=1)), ("gamma.raw", "floor.raw"))


def test_gradcheck_of_the_learned_rule():
    prior = LearnedPrior(2, block=4, channels=2, width=3, neurons=3)
    solver = Inertial(prior, stop=Stop(2)).double().learn("momentum", "n")
    with torch.no_grad():
        for parameter in prior.parameters():
            parameter += 0.1 * normal(*parameter.shape)
    assert check(solver, normal(6, 7), Inpainting(random_mask((6, 7), 0.5)))


CONTRACTIVE = {
    "ista": lambda prior, stop: ISTA(prior, stop=stop),
    "twist": lambda prior, stop: TwIST(prior, alpha=1.2, beta=1.5, safeguard=False, stop=stop),
    "fista": lambda prior, stop: FISTA(prior, restart="reset", stop=stop),
    "fipita": lambda prior, stop: FIPITA(prior, stop=stop),
}


@pytest.mark.parametrize("name", CONTRACTIVE)
def test_the_three_modes_agree_on_a_contractive_problem(name):
    found = {}
    for mode in ("unrolled", "checkpointed", "implicit"):
        solver = CONTRACTIVE[name](Prior(rule=Fixed(2.0)), Stop(150)).double().learn("lam")
        matrix, y = nn.Parameter(normal(40, 8, seed=1)), normal(3, 40).requires_grad_()
        x = solver(y, Dense(matrix), gradient=mode).x
        found[mode] = torch.autograd.grad((x - 1).square().sum(), [y, matrix, *solver.parameters()])
    assert all(gradient.any() for gradient in found["unrolled"])
    torch.testing.assert_close(found["checkpointed"], found["unrolled"], rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(found["implicit"], found["unrolled"], rtol=1e-5, atol=1e-6)


def test_checkpointing_agrees_where_samples_stop_apart():
    found = []
    for mode in ("unrolled", "checkpointed"):
        solver = FISTA(Prior(rule=Fixed(0.5)), stop=Stop(200, 1e-3)).double().learn("lam", "p")
        result = solver(normal(5, 12), Dense(normal(12, 20, seed=1)), gradient=mode)
        assert len(result.iterations.unique()) > 1
        found.append(torch.autograd.grad(result.x.square().sum(), list(solver.parameters())))
    torch.testing.assert_close(*found)


def test_the_other_modes_save_memory():
    operator = Inpainting(random_mask((24, 24), 0.5))

    def peak(mode, iterations):
        solver = FIPITA(Prior(DCT(), Power(), Fixed(0.1)), stop=Stop(iterations)).learn("lam", "n")
        y = normal(24, 24).float()
        return peak_bytes(lambda: solver(y, operator, gradient=mode).x.sum().backward())

    peak("implicit", 2)  # fills the caches
    assert peak("checkpointed", 49) < peak("unrolled", 49) / 3
    assert peak("implicit", 40) < 1.05 * peak("implicit", 5)


@pytest.mark.parametrize("method", ["shifted-dct", "learned"])
def test_a_map_that_keeps_changing_has_no_implicit_gradient(method):
    with pytest.raises(ValueError, match="use gradient='checkpointed'"):
        named_solver(method)(normal(8, 8).float(), Inpainting(torch.eye(8)), gradient="implicit")


def test_a_sampling_matrix_can_be_learned():
    x = normal(64, 16) * (torch.arange(16) < 4)  # only the first entries are worth measuring
    operator = Dense(nn.Parameter(normal(4, 16, seed=1)))
    solver, optimizer = ISTA(stop=Stop(5)), torch.optim.Adam(operator.parameters(), 0.2)
    losses = []
    for _ in range(60):
        optimizer.zero_grad()
        loss = (solver(operator(x), operator).x - x).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize(("gamma", "sign"), [(0.6, -1), (1.4, 1)])
def test_the_gradient_of_gamma_points_to_the_best_value(photo, gamma, sign):
    prior = Prior(Blocks(DCT(), 8), rule=FICI(gamma))
    solver = TwIST(prior, alpha=1, beta=1.7, safeguard=False, stop=Stop(20))
    operator = Inpainting(random_mask((64, 64), 0.4))
    x = photo[32:96, 32:96]
    (solver.learn("gamma")(operator(x), operator).x - x).square().mean().backward()
    assert solver.prior.rule.gamma.raw.grad.sign() == sign
