"""Writes Python's data as the command reads it, and keeps the folders that the command writes."""

from __future__ import annotations

import csv
import errno
import json
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .command import Report
from .frames import Cell, as_table
from .frames import is_frame as is_frame

if TYPE_CHECKING:
    from .stream import Stream

Data = Any  # an array, a sparse matrix, a data frame or a path; only NumPy has types to say so
Floats = NDArray[np.float64]
Bytes = NDArray[np.uint8]

POINTS = "points.bin"
_KINDS = ("predictor", "model")  # each has a manifest of its name
_LARGEST_IN_MEMORY = 64 << 20
# The mark by which the command knows a gap. Its package kernelgen/dataset/internal/cell defines it.
_GAP = "\x1egNA"


class Kept(dict[str, Bytes]):
    """The files of a predictor or a model, which pickle as arrays. The processes that serve it end with it."""

    def __init__(self, contents: Mapping[str, Bytes]) -> None:
        super().__init__(contents)
        self.kind = next((kind for kind in _KINDS if f"{kind}.json" in self), "")
        self.manifest: Report = json.loads(self[f"{self.kind}.json"].tobytes()) if self.kind else {}
        self.schema: Report = json.loads(first_line(self[POINTS])).get("schema", {}) if POINTS in self else {}
        self.streams: dict[tuple[str, ...], Stream] = {}

    def __reduce__(self) -> tuple[type[Kept], tuple[dict[str, Bytes]]]:
        return Kept, (dict(self),)


def first_line(content: Bytes) -> bytes:
    """The bytes before the first line break. The rest may be too large to copy."""
    size = 1 << 12
    while b"\n" not in (head := content[:size].tobytes()) and size < len(content):
        size *= 4
    return head.partition(b"\n")[0]


def is_path(X: Data) -> bool:
    return isinstance(X, (str, os.PathLike))


def existing(path: str | os.PathLike[str], parameter: str) -> Path:
    """The absolute path, which cannot be taken for a flag."""
    if not Path(path).exists():
        raise FileNotFoundError(errno.ENOENT, f"{parameter} names no file", os.fspath(path))
    return Path(path).absolute()


def write_array(job_folder: Path, name: str, array: Data) -> Path:
    path = job_folder / f"{name}.npy"
    np.save(path, array)
    return path


def write_rows(job_folder: Path, X: Data) -> Path:
    """Writes a data frame, a sparse matrix or an array."""
    if is_frame(X):
        table = as_table(X)
        return write_csv(job_folder / "X.csv", table.names, table.rows(_GAP))
    if sparse.issparse(X):
        return _write_sparse(job_folder / "X.libsvm", X)
    return write_array(job_folder, "X", X)


def write_csv(path: Path, names: list[str] | None, rows: Iterable[Iterable[Cell]] = ()) -> Path:
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerows([names] if names else [])
        writer.writerows(rows)
    return path


def sparse_rows(X: Data) -> Iterator[list[tuple[int, float]]]:
    """The entries of each row of a CSR matrix, with their columns counted from 1."""
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    for start, end in zip(X.indptr, X.indptr[1:]):
        entries = zip(X.indices[start:end].tolist(), X.data[start:end].astype(float).tolist())
        yield [(index + 1, value) for index, value in entries]


def _write_sparse(path: Path, X: Data) -> Path:
    with path.open("w") as file:
        for row in sparse_rows(X):
            file.write("0" + "".join([f" {index}:{value!r}" for index, value in row]) + "\n")
    return path


def keep(folder: Path) -> Kept:
    """Reads a folder's files. A large one is mapped from a file without a name, which cannot be left behind."""
    files: dict[str, Bytes] = {}
    for path in _own_files(folder):
        if path.stat().st_size <= _LARGEST_IN_MEMORY:
            files[path.name] = np.fromfile(path, np.uint8)
            continue
        with path.open("rb") as source, tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            copy.flush()
            files[path.name] = np.asarray(memoryview(mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)))
    return Kept(files)


def _own_files(folder: Path) -> list[Path]:
    """The files that the manifest lists. A user may have put others beside them."""
    paths = list(folder.iterdir())
    for manifest in (folder / f"{kind}.json" for kind in _KINDS):
        if manifest in paths:
            own = {manifest.name, *json.loads(manifest.read_bytes())["files"]}
            return [path for path in paths if path.name in own]
    return paths


def restore(files: Kept, job_folder: Path) -> Path:
    folder = Path(tempfile.mkdtemp(dir=job_folder))
    for name, content in files.items():
        content.tofile(folder / name)
    return folder
