"""Keeps a `predict --stream` process for a predictor, so that a few rows cost neither a start nor a load."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from scipy import sparse

from . import files
from .command import Report, binary, no_fork
from .files import Data, Kept
from .frames import Table

# A grid search or an ensemble may hold hundreds of fits. Only this many keep their processes: the latest to be used.
_MOST_PROCESSES = 16
# Beyond either of these, writing a file and starting the command take less time than JSON does.
_MOST_ROWS, _MOST_CELLS = 2000, 50_000
# An empty pipe takes this many bytes without waiting for its reader, on every system.
_PIPE_BYTES = 4096

_streams: weakref.WeakSet[Stream] = weakref.WeakSet()  # guarded by no_fork


def predict(
    predictor: Kept, X: Data, wanted: Sequence[str], general: Sequence[str], warn: Callable[[Report], None]
) -> Report | None:
    """Returns what `predict --json` with those flags would, or None if the rows are to go through a file.

    They also do if a row is refused or the process dies twice, so that an error has the same words however many rows
    there are.
    """
    lines = _as_lines(X, predictor.schema)
    if lines is None:
        return None
    if "calibration" in predictor.manifest and {*wanted} & {"--scores", "--probabilities"}:
        wanted = sorted({*wanted, "--scores", "--probabilities"})  # one process serves both
    stream = predictor.streams.get(tuple(wanted)) or predictor.streams.setdefault(tuple(wanted), Stream())
    answers = stream.ask(predictor, [*wanted, *general], lines)
    if answers is None or any("error" in answer for answer in answers):
        return None
    for message in _warnings(answers):
        warn(message)
    keys = {"predictions": "prediction", "variances": "variance", "scores": "scores", "probabilities": "probabilities"}
    report = {plural: [answer[key] for answer in answers] for plural, key in keys.items() if key in answers[0]}
    return report | {"noise": answers[0].get("noise")}


def _as_lines(X: Data, schema: Report) -> list[str] | None:
    """A line of JSON for each row."""
    if isinstance(X, Path) or X.shape[0] > _MOST_ROWS:
        return None
    if (X.nnz if sparse.issparse(X) else X.shape[0] * X.shape[1]) > _MOST_CELLS:
        return None
    if isinstance(X, Table):
        return [json.dumps(dict(zip(X.names, row)) if X.names else row) for row in X.rows()]
    if files.is_frame(X):
        return None
    if not sparse.issparse(X):
        return [json.dumps(row).replace("NaN", "null") for row in X.tolist()]
    if "feature_names" in schema or "codings" in schema:  # the keys of an object would be taken for columns
        return None
    return [json.dumps(dict(row)) for row in files.sparse_rows(X)]


def _warnings(answers: list[Report]) -> Iterator[Report]:
    """Yields each kind once for each column. Their text then counts this call's rows, and not the process's lines."""
    before, said = answers[0]["line"] - 1, set()
    for message in (message for answer in answers for message in answer.get("warnings", ())):
        kind = message["code"], *re.findall(r"column \d+", message["message"])
        if kind in said:
            continue
        said.add(kind)
        for key in message.keys() & {"message", "template"}:
            text = re.sub(r"\bon line (\d+)", lambda line: f"in row {int(line[1]) - before}", message[key])
            text = re.sub(r"^standard input:(\d+)", lambda line: f"X: row {int(line[1]) - before}", text)
            message[key] = text.replace("standard input", "X", 1)
        yield message


class Stream:
    """A process that is started when it is needed, and ends with this object at the latest."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: _Process | None = None
        self._last_used = 0.0
        with no_fork:
            _streams.add(self)

    def ask(self, predictor: Kept, flags: list[str], lines: list[str]) -> list[Report] | None:
        """Returns an answer for each line, or None if even a new process gives none."""
        with self._lock:
            self._last_used = time.monotonic()
            try:
                process = self._process
                answers = process.exchange(lines) if process and process.in_step and process.flags == flags else None
                return answers or self._restart(predictor, flags, lines)
            finally:
                if self._process and not self._process.in_step:
                    self._stop()

    def _restart(self, predictor: Kept, flags: list[str], lines: list[str]) -> list[Report] | None:
        self._stop()
        _make_room()
        self._process = process = _Process(flags)
        process.start(predictor)
        answers = process.exchange(lines)
        if os.name == "posix":
            # The command has opened its files. Without names they cannot be left behind, even if Python is killed.
            shutil.rmtree(process.folder, ignore_errors=True)
        return answers

    def _stop(self) -> None:
        if self._process:
            self._process.end()
        self._process = None

    def stop_if_idle(self) -> None:
        if self._lock.acquire(blocking=False):
            try:
                self._stop()
            finally:
                self._lock.release()


class _Process:
    """One run of the command. It also ends by itself when Python dies, since that closes its input."""

    def __init__(self, flags: list[str]) -> None:
        self.flags, self.in_step = flags, False  # it is in step if it has answered every line that it was sent
        self.folder = Path(tempfile.mkdtemp(prefix="nysstream-"))
        self._started: list[subprocess.Popen[bytes]] = []
        self.end = weakref.finalize(self, _end, self._started, self.folder, os.getpid())

    def start(self, predictor: Kept) -> None:
        line = [binary(), "predict", str(files.restore(predictor, self.folder)), "-", "--stream", *self.flags]
        line += ["--json", "--json-messages", "--quiet", f"--scratch={self.folder.parent}"]
        with no_fork:
            # In a session of its own, it outlasts a Ctrl-C that is meant for something else.
            pipe, nothing = subprocess.PIPE, subprocess.DEVNULL
            self._started.append(
                subprocess.Popen(line, bufsize=0, stdin=pipe, stdout=pipe, stderr=nothing, start_new_session=True)
            )

    def exchange(self, lines: list[str]) -> list[Report] | None:
        """Returns None if the process has died."""
        process, request = self._started[0], "\n".join([*lines, ""]).encode()
        assert process.stdin and process.stdout
        self.in_step = False
        if len(lines) == 1 or len(request) <= _PIPE_BYTES:  # the command reads a whole line before it answers
            _write(process.stdin, request)
            text = _read(process.stdout, len(lines))
        else:  # the first answers must be read before the last rows can be written
            writer = threading.Thread(target=_write, args=(process.stdin, request), daemon=True)
            writer.start()
            try:
                text = _read(process.stdout, len(lines))
            except BaseException:
                process.kill()
                raise
            finally:
                writer.join()
        if text is None:
            return None
        answers = json.loads(b"[" + text.rstrip().replace(b"\n", b",") + b"]")
        self.in_step = True
        return answers


def _write(pipe: IO[bytes], request: bytes) -> None:
    rest = memoryview(request)
    with suppress(OSError, ValueError):  # the process has ended, which the reader will find
        while rest:
            rest = rest[pipe.write(rest) :]


def _read(pipe: IO[bytes], lines: int) -> bytes | None:
    pieces = []
    while lines > 0:
        if not (piece := pipe.read(1 << 16)):
            return None
        pieces.append(piece)
        lines -= piece.count(b"\n")
    return b"".join(pieces)


def _end(started: list[subprocess.Popen[bytes]], folder: Path, owner: int) -> None:
    """In a child of fork, this only closes the child's copies of the pipes."""
    is_owner = os.getpid() == owner
    for process in started:
        if not is_owner:
            process.returncode = 0  # so that it is neither signalled nor waited for
        process.kill()
        for pipe in filter(None, [process.stdin, process.stdout]):
            pipe.close()
        process.wait()
    if is_owner:
        shutil.rmtree(folder, ignore_errors=True)


def _make_room() -> None:
    with no_fork:
        running = [stream for stream in _streams if stream._process]
    running.sort(key=lambda stream: stream._last_used, reverse=True)
    for stream in running[_MOST_PROCESSES - 1 :]:
        stream.stop_if_idle()


def _drop_inherited_processes() -> None:
    for stream in list(_streams):
        stream._lock = threading.Lock()  # a thread that the child lacks may have held it
        stream._stop()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_processes)
