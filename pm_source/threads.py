"""Threads: holding BLAS to one, and keeping our own out of each other's way.

NumPy and SciPy each bring a pool of threads that spin while they wait. On many small
operations, or beside other busy threads, that costs many times what it gains.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property
from threading import Lock
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")
_CACHED, _SHARED = 2**17, 2**21  # floats: in one piece of work, and in work worth sharing
_lock = Lock()
_holders: list[Callable[[], None] | None] = []  # the first knows how to undo the setting
_controller = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """The setting is global, so the first thread in makes it and the last one out undoes it."""
    with _lock:
        limiter = None if _holders else _controller().limit(limits=1, user_api="blas")
        _holders.append(limiter.restore_original_limits if limiter else None)
    try:
        yield
    finally:
        with _lock:
            if restore := _holders.pop():
                restore()


def threads_for(operations: float) -> AbstractContextManager[None]:
    """One thread, unless a single call makes about this many multiplications and they are many."""
    return one_thread() if operations < 3e8 else nullcontext()


def in_pieces(work: Callable[[slice], None], count: int, width: int, least: int = 1) -> None:
    """On slices of `count` rows of `width` floats, small for the cache's sake.

    They share as many threads as BLAS may use, so `work` should release the GIL.
    """
    step = max(_CACHED // max(width, 1), least)
    pieces = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    if count * width < _SHARED or (threads := _blas_threads()) < 2:
        for piece in pieces:
            work(piece)
        return
    with one_thread(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, pieces))


def _blas_threads() -> int:
    pools = _controller().select(user_api="blas").info()
    return min((pool["num_threads"] for pool in pools), default=1)


def cached_apart(method: Callable[..., Value]) -> cached_property[Value]:
    """A `cached_property` without Python 3.11's lock, which makes all instances wait for one."""
    found = cached_property(method)
    vars(found)["lock"] = nullcontext()
    return found
