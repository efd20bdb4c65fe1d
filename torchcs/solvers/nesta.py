"""Nesterov's method on the smoothed ℓ1 norm."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcs.parts import Value
from torchcs.solvers.base import Solver
from torchcs.solvers.constraint import allowance, project
from torchcs.solvers.prior import Prior
from torchcs.solvers.problem import Problem
from torchcs.solvers.stopping import Stop
from torchcs.tensors import Index
from torchcs.thresholds import Falling


class NESTAState(NamedTuple):
    x: Tensor  # the paper's y
    ahead: Tensor  # its x, where the gradient is taken
    anchor: Tensor  # the stage's first estimate, less the weighted gradients since
    radius: Tensor
    near_damping: Tensor
    far_damping: Tensor
    memory: Tensor


class NESTA(Solver[NESTAState]):
    """Nesterov's method (Becker et al., 2011), for Σ huber_μ(Ψx) subject to ‖y − Φx‖ ≤ ε.

    g = v − Ψ⁻¹T(Ψv),  x = Π(v − g),  z = Π(x₀ − Σᵢ (i + 1)/2 · gᵢ),  v⁺ = x + 2/(k + 3) · (z − x)

    The smoothing μ is the prior's threshold, so that g is μ times the gradient, and the ℓ1 norm
    ends within μ/2 per coefficient of its least. Π projects on the constraint, with ε = σ√M for
    `noise=σ` and else 0; it needs an operator with a direct solve. A threshold that falls in
    stages is the paper's continuation: each stage starts afresh from the last x.
    The arguments are those of `Solver`.
    """

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        step: Value = 1.0,
        stop: Stop | None = None,
        start: str | Solver = "adjoint",
    ) -> None:
        prior = Prior(rule=Falling(0.1, iterations=200, every=40)) if prior is None else prior
        super().__init__(prior, step=step, stop=stop, start=start)

    def init(self, problem: Problem, x: Tensor) -> NESTAState:
        if not problem.operator.direct:
            raise ValueError(
                "NESTA projects on the measurements in every iteration, and this "
                f"{type(problem.operator).__name__.strip('_')} operator has no direct solve; "
                "use yall1, which has the same constraint, or salsa"
            )
        radius = allowance(problem)
        x, damping = project(problem, x, radius, problem.step.new_ones(problem.batch))
        return NESTAState(x, x, x, radius, damping, damping, self.prior.init(problem, x))

    def step(self, problem: Problem, state: NESTAState, k: Index) -> NESTAState:
        stage = self.prior.rule.every
        age = k % stage if stage > 1 else k
        age = age.to(problem.step.dtype) if isinstance(age, Tensor) else age
        v, anchor = (_either(age == 0, state.x, kept) for kept in (state.ahead, state.anchor))
        shrunk, _, memory = self.prior(problem, v, state.memory, k)
        gradient = self.gain(k) * (v - shrunk)
        anchor = anchor - (age + 1) / 2 * gradient
        x, near = project(problem, v - gradient, state.radius, state.near_damping)
        z, far = project(problem, anchor, state.radius, state.far_damping)
        return NESTAState(x, x + 2 / (age + 3) * (z - x), anchor, state.radius, near, far, memory)


def _either(condition: Tensor | bool, first: Tensor, second: Tensor) -> Tensor:
    if isinstance(condition, Tensor):
        return torch.where(condition, first, second)
    return first if condition else second
