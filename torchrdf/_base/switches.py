"""Process-wide settings that a solve must change for a while, and then leave as it found them."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import threadpoolctl
import torch

Undo = Callable[[], Any]


class SharedSwitch:
    """Set by the first thread that enters, and undone by the last one that leaves."""

    def __init__(self, switch: Callable[[], Undo]) -> None:
        self._switch, self._lock, self._users = switch, threading.RLock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo = self._switch()
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo()


@functools.cache
def _openblas() -> list[Any]:
    selected = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
    return list(selected.lib_controllers)


def _use_threads(count: int) -> Undo:
    """threadpoolctl's own `limit` describes each library first, which outlasts a small product."""
    before = [(library, library.get_num_threads()) for library in _openblas()]
    for library, _ in before:
        library.set_num_threads(count)
    return lambda: [library.set_num_threads(threads) for library, threads in before]


# SuperLU gains little from SciPy's BLAS threads, and they go on spinning afterwards, which slows
# the torch operations between its solves threefold.
serial_scipy = SharedSwitch(lambda: _use_threads(1))


_parallel_scipy = SharedSwitch(lambda: _use_threads(torch.get_num_threads()))
# From so many entries on, the work on a dense matrix outweighs that spinning.
_WORTH_THREADS = 1_000_000


def scipy_threads(entries: int) -> SharedSwitch:
    """For SciPy's work on a dense matrix: as many threads as torch has, if it is large."""
    return _parallel_scipy if entries >= _WORTH_THREADS else serial_scipy


def _force_eager() -> Undo:
    stance = contextlib.ExitStack()
    stance.enter_context(torch.compiler.set_stance("force_eager"))
    return stance.close


compiling_off = SharedSwitch(_force_eager)
