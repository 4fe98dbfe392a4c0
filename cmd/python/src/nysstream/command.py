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

# Patterns in the command's messages, and what they mean in Python.
_WORDS = {
    "--class-weight": "class_weight",
    "--coef0": "coef0",
    "--columns": "landmarks",
    "--degree": "degree",
    "--gamma": "gamma",
    "--kernel": "kernel",
    "--label-column": "y",
    "--labels": "y",
    "--max-passes": "max_iter",
    "--memory": "memory",
    "--residual": "tol",
    "--ridge": "alpha",
    "--scale standard": "StandardScaler",
    "--scratch": "the environment variable TMPDIR",
    "--threads": "n_jobs",
    "--time-limit": "time_limit",
    "--weights": "sample_weight",
    " with --ignore-columns [0-9,]+": "",
    "use --method modified .*": "use another kernel",
    "add --bias": "subtract their mean from y",
    ", or fit to a model": ", or use another kernel",
}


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
        line = [binary(), *map(str, args), *self.flags, "--json", f"--scratch={self.folder}"]
        if not self.verbose:
            line.append("--quiet")
        with output.open("wb") as stdout:
            status, messages = self._wait(line, stdout.fileno())
        if status == _EXIT_INTERRUPTED:
            raise KeyboardInterrupt
        said, _, failure = f"\n{messages}".partition("\nnysstream: ")
        # predict repeats what fit has said about convergence.
        for warning in re.findall(r"^warning: (?!the fit of .* had not converged)(.*)", said, re.MULTILINE):
            warnings.warn(self._translate(warning), _category(warning), stacklevel=_caller())
        if status != 0 and not failure:
            raise RuntimeError(f"nysstream ended with status {status}{said[-2000:].rstrip()}")
        if status != 0:
            raise _exception(self._translate(failure.partition("\nSee '")[0].strip()))
        return json.loads(output.read_bytes())

    def _wait(self, line: list[str], stdout: int) -> tuple[int, str]:
        messages = []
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
                for message in process.stderr or ():
                    messages.append(message)
                    if self.verbose and not message.startswith(("warning: ", "nysstream: ")):
                        sys.stderr.write(self._translate(message))
                return process.wait(), "".join(messages)
            finally:
                process.kill()  # after Ctrl-C. All that it wrote is in the folder, so it need not tidy up.
                process.wait()

    def _translate(self, message: str) -> str:
        # The files in the folder are named after the arguments that they hold.
        message = re.sub(re.escape(f"{self.folder}{os.sep}") + r"(\w+)(\.\w+)?", r"\1", message)
        for flag, word in {**_WORDS, **self.words}.items():
            message = re.sub(flag + r"(?![\w-])", word, message)
        return message


@contextmanager
def job(flags: Sequence[str] = (), verbose: bool = False, words: Mapping[str, str] | None = None) -> Iterator[Job]:
    with tempfile.TemporaryDirectory(prefix="nysstream-") as folder:
        yield Job(Path(folder), flags, verbose, words or {})


def _category(warning: str) -> type[Warning]:
    from sklearn.exceptions import ConvergenceWarning

    return ConvergenceWarning if "not converged" in warning else NysstreamWarning


def _exception(message: str) -> Exception:
    full_or_forbidden = re.search("no space left|disk quota|permission denied|read-only file", message)
    return OSError(message) if full_or_forbidden else ValueError(message)


def _caller() -> int:
    """The stack level, for our caller's warning, of the first frame outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    return level
