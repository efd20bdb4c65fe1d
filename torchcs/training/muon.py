"""An optimiser for networks whose layers are stacked in one tensor."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

_DECAY = 0.1  # without it, the weights of a long run are mostly the sum of its noise


class Muon(torch.optim.Adam):
    """Muon (Jordan et al., 2024) for stacks of matrices, and Adam for everything else.

    In a short run it gets further than Adam alone. `torch.optim.Muon` takes only single matrices.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, matrix_lr: float) -> None:
        groups: list[dict[str, Any]] = [{"params": []}, {"params": [], "lr": matrix_lr}]
        for parameter in parameters:
            groups[parameter.ndim > 2 and parameter.shape[1] > 1]["params"].append(parameter)
        super().__init__(groups, lr, betas=(0.9, 0.99))

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        group = self.param_groups[1]
        for stack in group["params"]:
            if stack.grad is not None:
                velocity = self.state[stack].setdefault("velocity", torch.zeros_like(stack))
                ahead = stack.grad.lerp(velocity.lerp_(stack.grad, 0.05), 0.95)
                direction = _orthogonal(ahead.flatten(2)).reshape(stack.shape)
                stack -= group["lr"] * (direction + _DECAY * stack)
                stack.grad = None  # so that Adam passes it over
                self.state[stack].setdefault("step", torch.zeros(()))  # Adam's loader wants one
        super().step()
        return loss


def _orthogonal(matrices: Tensor) -> Tensor:
    """Bring all singular values near 1, by Newton-Schulz steps."""
    if matrices.shape[-2] > matrices.shape[-1]:
        return _orthogonal(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(-2, -1), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x
