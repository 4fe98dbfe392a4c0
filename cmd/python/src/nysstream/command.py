"""Runs the command, and turns what it says into Python's exceptions and warnings."""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import tempfile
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
                raise _exception(message["code"])(self._text(message))
            # predict repeats what fit has said about convergence.
            if message["level"] == "warning" and message["code"] != "unconverged_predictor":
                warnings.warn(self._text(message), _category(message["code"]), stacklevel=_caller())
        if status != 0:
            raise RuntimeError(f"nysstream ended with status {status}\n{others[-2000:]}".rstrip())
        return json.loads(output.read_bytes())

    def _wait(self, line: list[str], stdout: int) -> tuple[int, list[Report], str]:
        """Returns the exit status, the messages, and the rest of standard error, such as progress."""
        messages, others = [], []
        with subprocess.Popen(
            line,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env={**os.environ, "TMPDIR": str(self.folder), "TMP": str(self.folder)},
        ) as process:
            try:
                for said in process.stderr or ():
                    if said.startswith('{"level":'):
                        messages.append(message := json.loads(said))
                        shown = self._text(message) + "\n" if message["level"] == "note" else ""
                    else:
                        others.append(said)
                        shown = self._without_folder(said)
                    if self.verbose:
                        sys.stderr.write(shown)
                return process.wait(), messages, "".join(others)
            finally:
                process.kill()  # after Ctrl-C. All that it wrote is in the folder, so it need not tidy up.
                process.wait()

    def _text(self, message: Report) -> str:
        """The message, with Python's names for the options in it."""
        text = message["message"]
        if "template" in message:
            template = message["template"]
            if message["code"] in _CURES:  # the advice follows the last colon
                template = f"{template.rpartition(': ')[0]}: {_CURES[message['code']]}"
            text = template.format(*(self._name(**option) for option in message["options"]))
        return self._without_folder(text)

    def _name(self, flag: str, value: str = "") -> str:
        if parameter := self.words.get(flag) or _PARAMETERS.get(flag):
            return f"{parameter}={value}" if value else parameter
        spelt = f"{flag} {value}".rstrip()
        return _SUBSTITUTES.get(spelt) or _SUBSTITUTES.get(flag) or f"the command's --{spelt}"

    def _without_folder(self, text: str) -> str:
        # The files in the folder are named after the arguments that they hold.
        return re.sub(re.escape(f"{self.folder}{os.sep}") + r"(\w+)(\.\w+)?", r"\1", text)


@contextmanager
def job(flags: Sequence[str] = (), verbose: bool = False, words: Mapping[str, str] | None = None) -> Iterator[Job]:
    with tempfile.TemporaryDirectory(prefix="nysstream-") as folder:
        yield Job(Path(folder), flags, verbose, words or {})


def _category(code: str) -> type[Warning]:
    from sklearn.exceptions import ConvergenceWarning

    return ConvergenceWarning if code == "not_converged" else NysstreamWarning


def _exception(code: str) -> type[Exception]:
    return OSError if code == "cannot_access" else ValueError


def _caller() -> int:
    """The stack level, for our caller's warning, of the first frame outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    return level
