"""Opening a file for one writer at a time."""

import os
import sys
import weakref
from io import FileIO
from pathlib import Path

_OPEN: "weakref.WeakSet[FileIO]" = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    _InUseError = PermissionError

    def _lock(file: FileIO) -> None:
        file.seek(2**31 - 2)  # Windows keeps readers out of what is locked, so that is far away.
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

    def _sync_folder(path: Path) -> None:
        """Windows has no such call."""

else:
    import fcntl

    _InUseError = BlockingIOError

    def _lock(file: FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _sync_folder(path: Path) -> None:
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _close_all() -> None:
        for file in _OPEN:
            file.close()

    # A forked worker that outlived a killed run would otherwise keep its lock.
    os.register_at_fork(after_in_child=_close_all)


def claim(file: FileIO, path: Path) -> None:
    """Lock the open file at this path. The lock ends when it is closed, or with the process.

    Raises:
        RuntimeError: If it is locked already, by any process.
    """
    try:
        _lock(file)
    except _InUseError:
        raise RuntimeError(
            f"journal {path} is in use by another run. Wait for that one, close() its "
            "Optimizer, or name another file. To evaluate in parallel, pass an executor."
        ) from None
    _sync_folder(path)  # A new file's name must survive a power cut too.
    _OPEN.add(file)
