"""Writes Python's data as the command reads it, and keeps the folders that the command writes."""

from __future__ import annotations

import csv
import errno
import mmap
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Data = Any  # an array, a sparse matrix, a data frame or a path; only NumPy has types to say so
Floats = NDArray[np.float64]
Kept = dict[str, NDArray[np.uint8]]  # a folder's files, which pickle as arrays

_LARGEST_IN_MEMORY = 64 << 20

# The marks by which the command knows a category, such as "02134" or "NA", and a gap.
# Its package kernelgen/dataset/internal/cell defines them.
_CATEGORY = "\x1ec"
_GAP = "\x1egNA"


def is_path(X: Data) -> bool:
    return isinstance(X, (str, os.PathLike))


def is_frame(X: Data) -> bool:
    return "pandas" in sys.modules and isinstance(X, sys.modules["pandas"].DataFrame)


def existing(path: str | os.PathLike[str], parameter: str) -> Path:
    """The absolute path, which cannot be taken for a flag."""
    if not Path(path).exists():
        raise FileNotFoundError(errno.ENOENT, f"{parameter} names no file", os.fspath(path))
    return Path(path).absolute()


def column_kinds(frame: Data) -> list[str]:
    """Whether each column holds a "number", a "boolean", a "date", a "duration" or a "category"."""
    from pandas.api.types import infer_dtype

    kinds = dict.fromkeys(["complex", "decimal", "floating", "integer", "mixed-integer-float"], "number")
    kinds |= dict.fromkeys(["date", "datetime", "datetime64", "period"], "date")
    kinds |= dict.fromkeys(["timedelta", "timedelta64"], "duration") | {"boolean": "boolean"}
    return [kinds.get(infer_dtype(column), "category") for _, column in frame.items()]


def write_array(job_folder: Path, name: str, array: Data) -> Path:
    path = job_folder / f"{name}.npy"
    np.save(path, array)
    return path


def write_rows(job_folder: Path, X: Data) -> Path:
    """Writes a data frame, a sparse matrix or an array."""
    if is_frame(X):
        return _write_table(job_folder / "X.csv", X)
    if sparse.issparse(X):
        return _write_sparse(job_folder / "X.libsvm", X)
    return write_array(job_folder, "X", X)


def _write_sparse(path: Path, X: Data) -> Path:
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    with path.open("w") as file:
        for start, end in zip(X.indptr, X.indptr[1:]):
            entries = zip(X.indices[start:end].tolist(), X.data[start:end].astype(float).tolist())
            file.write("0" + "".join([f" {index + 1}:{value!r}" for index, value in entries]) + "\n")
    return path


def _write_table(path: Path, frame: Data) -> Path:
    import pandas as pd

    columns = {}
    for name, kind, (_, column) in zip(_header(frame), column_kinds(frame), frame.items()):
        if kind == "number":
            columns[name] = column.mask(column.isna(), np.nan).to_numpy(np.float64, na_value=np.nan)
        elif kind == "duration":
            columns[name] = pd.to_timedelta(column).dt.total_seconds().to_numpy()
        else:
            columns[name] = _as_text(column, declare=kind == "category")
    pd.DataFrame(columns).to_csv(path, index=False, na_rep=_GAP, quoting=csv.QUOTE_NONNUMERIC)
    return path


def _as_text(column: Data, declare: bool) -> list[str]:
    """Blank text is a gap. Numbers are not declared, so that 7 and 7.0 are one category."""
    values = zip(column.tolist(), column.astype(str).tolist(), column.isna().tolist())
    return [
        _GAP if gap or not text.strip() else _CATEGORY + text.strip() if declare and isinstance(value, str) else text
        for value, text, gap in values
    ]


def _header(frame: Data) -> list[str]:
    """The columns' own names, unless the command would take one for another column, or for the index."""
    names = [name.strip() if isinstance(name, str) else "" for name in frame.columns]
    if len(set(names)) == len(names) and all(name and not name.isdigit() for name in names):
        return names
    return [f"x{j}" for j in range(len(names))]


def keep(folder: Path) -> Kept:
    """Reads a folder's files. A large one is mapped from a file without a name, which cannot be left behind."""
    files = {}
    for path in folder.iterdir():
        if path.stat().st_size <= _LARGEST_IN_MEMORY:
            files[path.name] = np.fromfile(path, np.uint8)
            continue
        with path.open("rb") as source, tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            copy.flush()
            files[path.name] = np.asarray(memoryview(mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)))
    return files


def restore(files: Kept, job_folder: Path) -> Path:
    folder = Path(tempfile.mkdtemp(dir=job_folder))
    for name, content in files.items():
        content.tofile(folder / name)
    return folder
