"""The file that keeps a run's evaluations."""

import codecs
import json
import os
import threading
import warnings
from collections.abc import Sequence
from io import FileIO
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from botorch_deriv.tuning.data.record import Record
from botorch_deriv.tuning.run.journal.description import Description
from botorch_deriv.tuning.run.journal.format import OPENING, ROUNDED, decode, encode
from botorch_deriv.tuning.run.journal.locking import claim

_MAX_BYTES = 2**30


class Journal:
    """An append-only JSON Lines file with one writer, synced after each write.

    The only bytes that are ever removed are those of a last line that a crash cut short.

    Attributes:
        records: What the file held when it was opened.
        seed: The seed on the file's last line, or None if it was empty.
    """

    def __init__(self, path: Any, problem: Description) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be a path, such as 'run.jsonl', not {path!r:.80}.")
        # Absolute, since an objective may change the working directory.
        self._path, self._problem = Path(path).expanduser().absolute(), problem
        self._mutex = threading.Lock()
        self._size, self._line_end = 0, b""  # An editor may have left the last line without one.
        self.records, self.seed = self._open()
        self._count = len(self.records)

    def append(self, records: Sequence[Record], seed: int, amends: bool = False) -> None:
        """Write all the records or none. Any thread may call this.

        Args:
            amends: Whether they take the places of earlier ones that have no gradients.
        """
        text = "".join(encode(record, self._problem, seed, amends) for record in records).encode()
        with self._mutex:
            if self._file.closed:
                raise ValueError(f"journal {self._path} is closed. Open it with a new Optimizer.")
            if not self._is_as_we_left_it():
                self._reopen()
            try:
                rest = self._line_end + text
                while rest:
                    rest = rest[self._file.write(rest) :]
                os.fsync(self._file.fileno())
            except BaseException:
                self._file.truncate(self._size)
                raise
            self._size += len(self._line_end + text)
            self._line_end, self._count = b"", self._count + len(records) * (not amends)

    def close(self) -> None:
        with self._mutex:
            self._file.close()

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("A journal has one writer, so it cannot be copied. Resume from the file.")

    def _open(self) -> tuple[list[Record], int | None]:
        path = self._path
        check_file(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = FileIO(path, "a+")
        try:
            claim(self._file, path)
            return self._read()
        except BaseException:
            self._file.close()
            raise

    def _read(self) -> tuple[list[Record], int | None]:
        self._file.seek(0)
        content = self._file.readall()
        lines, torn = whole_lines(content, self._path)
        records, seed, changes, is_rounded = decoded(lines, self._path, self._problem)
        if changes:  # Only the last line's, so that a change is not reported at every later call.
            message = (
                f"journal {self._path} is from another problem. Check that it is the right file."
            )
            warnings.warn(" ".join([message, *changes]), RuntimeWarning, stacklevel=2)
        if is_rounded:
            warnings.warn(f"journal {self._path} {ROUNDED}", RuntimeWarning, stacklevel=2)
        self._size = len(content) - len(torn)
        self._line_end = b"\n" if lines and not torn and not content.endswith(b"\n") else b""
        if torn:
            self._file.truncate(self._size)
            message = f"journal {self._path} ended in an unfinished line, which has been dropped."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return records, seed

    def _is_as_we_left_it(self) -> bool:
        ours = os.fstat(self._file.fileno())
        is_there = self._path.exists() and os.path.samestat(ours, self._path.stat())
        return is_there and ours.st_size == self._size

    def _reopen(self) -> None:
        """Open the file anew. An editor saves by replacing it, and later writes would be lost."""
        self._file.close()
        if (count := len(self._open()[0])) != self._count:
            self._file.close()
            raise RuntimeError(
                f"journal {self._path} was changed during the run, and holds {count} evaluations "
                f"in place of {self._count}. Start the run again to go on from those."
            )


def check_file(path: Path) -> None:
    if path.exists() and not (path.is_file() and path.stat().st_size <= _MAX_BYTES):
        raise ValueError(f"journal {path} is not a file of at most 1 GB. Name another.")


def whole_lines(content: bytes, path: Path) -> tuple[list[bytes], bytes]:
    """A journal's finished lines, and whatever there is of an unfinished last one."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError(f"journal {path} has been saved as UTF-16. Save it as UTF-8.")
    lines = content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
    if lines and lines[-1].strip() and _is_torn(lines[-1]):
        return lines[:-1], lines[-1]
    return lines, b""


def decoded(
    lines: Sequence[bytes], path: Path, problem: Description
) -> tuple[list[Record], int | None, list[str], bool]:
    """The evaluations on these lines, and the last line's other fields, as in `Line`."""
    records, seed, changes, is_rounded = list[Record](), None, list[str](), False
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            record, seed, changes, is_rounded, amends = decode(line.decode(), problem)
        except ValueError as error:
            raise ValueError(f"journal {path}, line {number}, {error}") from error
        if amends and (index := _amended(records, record)) is not None:
            records[index] = record
        else:
            records.append(record)
    return records, seed, changes, is_rounded


def _amended(records: Sequence[Record], new: Record) -> int | None:
    """The last that awaits a gradient at the same point. Someone may have deleted its line."""
    for i, old in reversed([*enumerate(records)]):
        if np.array_equal(old.x, new.x, equal_nan=True) and old.awaits_gradient:
            return i
    return None


def _is_torn(line: bytes) -> bool:
    """Whether this is one of our lines, cut short. A power cut may leave zeros for the rest."""
    if line.endswith((b"\n", b"\r")):
        return False
    text = line.rstrip(b"\0").decode(errors="replace")
    if not OPENING.startswith(text[: len(OPENING)]):
        return False
    try:
        json.JSONDecoder().raw_decode(text)
    except ValueError:
        return not text.endswith('"}') or '"seed": "0x' not in text
    return len(text) < len(line) and line.endswith(b"\0")
