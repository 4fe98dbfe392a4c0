"""Writes a fit's folder where the user wants it."""

from __future__ import annotations

import errno
import json
import os
import shutil
import tempfile
import zlib
from pathlib import Path

import numpy as np

from .command import Report
from .files import POINTS, Kept, first_line

_TRUTH_WORDS = ("false", "true", "no", "yes")


def save(kept: Kept, folder: str | os.PathLike[str]) -> None:
    """Writes the folder whole or not at all. It replaces an empty one or one of its own kind, and nothing else."""
    target = Path(folder).resolve()
    _check_target(target, kept.kind)
    target.parent.mkdir(parents=True, exist_ok=True)
    staging = Path(tempfile.mkdtemp(prefix=".nysstream-", dir=target.parent))
    new, old = staging / "new", staging / "old"
    try:
        new.mkdir()
        for name, content in kept.items():
            with (new / name).open("wb") as file:
                file.write(content.data)
                file.flush()
                os.fsync(file.fileno())
        if target.exists():
            target.rename(old)
        new.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(staging, ignore_errors=True)


def _check_target(target: Path, kind: str) -> None:
    if not target.exists() or target.is_dir() and not any(target.iterdir()):
        return
    try:
        manifest = json.loads((target / f"{kind}.json").read_bytes())
        own = {f"{kind}.json", *manifest["files"]} if {"format_version", "checksum"} <= manifest.keys() else set()
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        own = set()
    if not own:
        fault = f"is not a {kind}"
    elif others := sorted({path.name for path in target.iterdir()} - own):
        fault = f"holds {others[0]}, which is no part of a {kind}"
    else:
        return
    raise FileExistsError(errno.EEXIST, f"The folder is left alone, since it {fault}. Choose another", str(target))


def with_classes(predictor: Kept, labels: list[object]) -> Kept:
    """Renames a predictor's classes. docs/store-format.md describes the two files that this changes."""
    names = [str(label) for label in labels]
    # This tells the command how to read the labels of new rows, when it scores them.
    coding: Report = {"declared": any(isinstance(label, str) for label in labels)}
    if truths := [name for name in names if name.lower() in _TRUTH_WORDS]:
        coding["categories"] = truths
    line = first_line(predictor[POINTS])
    header = json.loads(line)
    header["schema"]["label_codings"] = [coding]
    points = np.concatenate([np.frombuffer(json.dumps(header).encode(), np.uint8), predictor[POINTS][len(line) :]])
    sums = predictor.manifest["files"] | {POINTS: {"bytes": len(points), "crc32": zlib.crc32(points.data)}}
    manifest = _sealed(predictor.manifest | {"classes": names, "files": sums})
    return Kept({**predictor, POINTS: points, "predictor.json": np.frombuffer(manifest, np.uint8)})


def _sealed(manifest: Report) -> bytes:
    text = json.dumps({key: value for key, value in manifest.items() if key != "checksum"}, indent=2)
    body = text.removesuffix("\n}").encode() + b","
    return body + b'\n  "checksum": "%08x"\n}\n' % zlib.crc32(body)
