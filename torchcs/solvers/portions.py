"""Taking some of the samples of a batch."""

import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any

from torch import Tensor

from torchcs.solvers.problem import Problem

# The numbers in the iterate of a portion. A CPU then keeps all that an iteration touches in its
# cache, so a large batch is no slower per sample than a small one.
_PORTION = 2**18


def rearranged(change: Callable[[Tensor], Tensor], problem: Problem, *states: Any) -> Any:
    """The problem and its states, with `change` applied to the batch axes of their tensors."""
    batch = problem.batch

    def each(value: Any) -> Any:
        return change(value) if isinstance(value, Tensor) and value.ndim else value

    problem = problem.map_samples(lambda t, n: change(t.expand(*batch, *t.shape[t.ndim - n :])))
    return problem, *(type(state)(*map(each, state)) for state in states)


def portion(problem: Problem, x: Tensor) -> int | None:
    """How many samples to solve at a time, or None for all."""
    samples, operator = math.prod(problem.batch), problem.operator
    if samples == 1 or x.numel() <= 1.5 * _PORTION or not operator.divisible:
        return None
    # A large matrix is best read once for all samples.
    own = [t.numel() for t in (*operator.parameters(), *operator.buffers())]
    if not operator.batch_shape and max(own, default=0) > max(_PORTION, x.numel() // samples):
        return None
    return math.ceil(samples / math.ceil(x.numel() / _PORTION))


def portions(problem: Problem, state: Any, size: int) -> Iterator[tuple[Problem, Any]]:
    """The problem and the state for `size` samples at a time, on one batch axis."""
    last = len(problem.batch) - 1
    problem, state = rearranged(lambda t: t.flatten(0, last), problem, state)
    for first in range(0, len(problem.y), size):
        yield rearranged(itemgetter(slice(first, first + size)), problem, state)
