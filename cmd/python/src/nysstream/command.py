"""Runs the command, and turns what it says into Python's exceptions and warnings."""

from __future__ import annotations

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Report = dict[str, Any]  # the command's JSON

_EXIT_INTERRUPTED = 130

# What Python calls the flags that the command's messages name.
_PARAMETERS = {
    "class-weight": "class_weight",
    "coef0": "coef0",
    "columns": "landmarks",
    "degree": "degree",
    "gamma": "gamma",
    "kernel": "kernel",
    "label-column": "y",
    "labels": "y",
    "max-passes": "max_iter",
    "memory": "memory",
    "residual": "tol",
    "ridge": "alpha",
    "seed": "random_state",
    "threads": "n_jobs",
    "time-limit": "time_limit",
    "weights": "sample_weight",
}

# What does the work of a flag that is no parameter, by the flag alone or with its value.
_SUBSTITUTES = {
    "bias": "an intercept, by subtracting their mean from y",
    "ignore-columns": "a selection of X's columns",
    "scale": "StandardScaler",
    "scale unit": "MinMaxScaler",
    "scratch": "the environment variable TMPDIR",
}

# Advice that takes the place of the command's, by the message's code.
_CURES = {"indefinite": "use another kernel"}


# Held while a process is started. A child of fork would otherwise keep ends of its pipes open that nobody knows of.
no_fork = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=no_fork.acquire, after_in_parent=no_fork.release, after_in_child=no_fork.release)


class NysstreamWarning(UserWarning):
    """A warning of the command, about the data or the fit."""


def binary() -> str:
    """The command's path: NYSSTREAM_BINARY, or else the one in the package."""
    name = "nysstream.exe" if os.name == "nt" else "nysstream"
    path = os.environ.get("NYSSTREAM_BINARY") or str(Path(__file__).with_name("bin") / name)
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is missing: install the package from a wheel, or set NYSSTREAM_BINARY")
    return path


@dataclass(frozen=True)
class Job:
    """Runs of the command that share a temporary folder and their general flags."""

    folder: Path
    flags: Sequence[str]
    verbose: bool
    words: Mapping[str, str]
    ignored: Sequence[str] = ()  # the codes of warnings that are not passed on

    def run(self, *args: str | Path) -> Report:
        output = self.folder / "report.json"
        # --json-messages comes first, so that it also holds for an error in another flag.
        line = [binary(), "--json-messages", *map(str, args), *self.flags, "--json", f"--scratch={self.folder}"]
        if not self.verbose:
            line.append("--quiet")
        with output.open("wb") as stdout:
            status, messages, others = self._wait(line, stdout.fileno())
        if status == _EXIT_INTERRUPTED:
            raise KeyboardInterrupt
        for message in messages:
            if message["level"] == "error":
                raise _exception(message["code"])(_text(message, self.words, self.folder))
            if message["level"] == "warning" and message["code"] not in self.ignored:
                warn(message, self.words, self.folder)
        if status != 0:
            raise RuntimeError(f"nysstream ended with status {status}\n{others[-2000:]}".rstrip())
        return json.loads(output.read_bytes())

    def _wait(self, line: list[str], stdout: int) -> tuple[int, list[Report], str]:
        """Returns the exit status, the messages, and the rest of standard error, such as progress."""
        messages, others = [], []
        with no_fork:
            process = subprocess.Popen(
                line,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=subprocess.PIPE,
                encoding="utf-8",
                errors="replace",
                env={**os.environ, "TMPDIR": str(self.folder), "TMP": str(self.folder)},
            )
        with process:
            try:
                for said in process.stderr or ():
                    if said.startswith('{"level":'):
                        messages.append(message := json.loads(said))
                        shown = _text(message, self.words, self.folder) + "\n" if message["level"] == "note" else ""
                    else:
                        others.append(said)
                        shown = _without_folder(said, self.folder)
                    if self.verbose:
                        sys.stderr.write(shown)
                return process.wait(), messages, "".join(others)
            finally:
                process.kill()  # after Ctrl-C. All that it wrote is in the folder, so it need not tidy up.
                process.wait()


@contextmanager
def job(
    flags: Sequence[str] = (),
    verbose: bool = False,
    words: Mapping[str, str] | None = None,
    ignored: Sequence[str] = (),
) -> Iterator[Job]:
    folder, owner = Path(tempfile.mkdtemp(prefix="nysstream-")), os.getpid()
    try:
        yield Job(folder, flags, verbose, words or {}, ignored)
    finally:
        if os.getpid() == owner:  # a child of fork gets here when it collects what another thread was doing
            shutil.rmtree(folder, ignore_errors=True)


def warn(message: Report, words: Mapping[str, str], folder: Path | None = None) -> None:
    if message["code"] != "unconverged_predictor":  # predict repeats what fit has said about convergence
        warnings.warn(_text(message, words, folder), _category(message["code"]), stacklevel=_caller())


def _text(message: Report, words: Mapping[str, str], folder: Path | None) -> str:
    """The message, with Python's names for the options in it."""
    text = message["message"]
    if "template" in message:
        template = message["template"]
        if message["code"] in _CURES:  # the advice follows the last colon
            template = f"{template.rpartition(': ')[0]}: {_CURES[message['code']]}"
        text = template.format(*(_name(words, **option) for option in message["options"]))
    return _without_folder(text, folder) if folder else text


def _name(words: Mapping[str, str], flag: str, value: str = "") -> str:
    if parameter := words.get(flag) or _PARAMETERS.get(flag):
        return f"{parameter}={value}" if value else parameter
    spelt = f"{flag} {value}".rstrip()
    return _SUBSTITUTES.get(spelt) or _SUBSTITUTES.get(flag) or f"the command's --{spelt}"


def _without_folder(text: str, folder: Path) -> str:
    # The files in the folder are named after the arguments that they hold.
    return re.sub(re.escape(f"{folder}{os.sep}") + r"(\w+)(\.\w+)?", r"\1", text)


def _category(code: str) -> type[Warning]:
    from sklearn.exceptions import ConvergenceWarning

    return ConvergenceWarning if code == "not_converged" else NysstreamWarning


def _exception(code: str) -> type[Exception]:
    from numpy.linalg import LinAlgError

    kinds: dict[str, type[Exception]] = {"cannot_access": OSError, "singular_covariance": LinAlgError}
    return kinds.get(code, ValueError)


def _caller() -> int:
    """The stack level, for our caller's warning, of the first frame outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    return level
