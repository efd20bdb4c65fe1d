"""Counts the bytes in live tensors, which is exact and the same on every device."""

import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def peak_bytes(job: Callable[[], object]) -> int:
    """The most memory that the tensors which `job` makes hold at one time."""
    with _Ledger() as ledger:
        job()
    return ledger.peak


class _Ledger(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.live: dict[int, int] = {}
        self.now = self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, Tensor) and id(held := tensor.untyped_storage()) not in self.live:
                self.live[id(held)] = held.nbytes()
                self.now += held.nbytes()
                weakref.finalize(held, self._release, id(held))
        self.peak = max(self.peak, self.now)
        return result

    def _release(self, key: int) -> None:
        self.now -= self.live.pop(key)
