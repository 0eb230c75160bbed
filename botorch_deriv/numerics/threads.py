"""Taking turns with the state that all threads share.

`warnings.catch_warnings` and `torch.random.fork_rng` save that state and put it back. If two
threads overlap in them, one puts back the other's temporary state, which then stays for good.
BoTorch's fits and searches use both.
"""

import os
from contextlib import AbstractContextManager
from threading import RLock

_lock = RLock()


def one_thread_at_a_time() -> AbstractContextManager[object]:
    return _lock


def _renew_lock() -> None:
    """A forked child does not have the thread that may have held the lock."""
    global _lock
    _lock = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
