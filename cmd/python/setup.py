"""Compiles the command into the wheel. Everything else is in pyproject.toml."""

import os
import shutil
import subprocess
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

try:
    from setuptools.command.bdist_wheel import bdist_wheel
except ImportError:  # before setuptools 70.1
    from wheel.bdist_wheel import bdist_wheel

HERE = Path(__file__).resolve().parent
# A source distribution has left the repository, and carries its own copy of the module.
MODULE = HERE / "go" if (HERE / "go").is_dir() else HERE.parent.parent
# .ci/release sets these: a folder with the command that it has compiled for some system, and that system's wheel tag.
PREBUILT = os.environ.get("NYSSTREAM_WHEEL_BIN")
PLATFORM = os.environ.get("NYSSTREAM_WHEEL_PLATFORM")


class BuildWithCommand(build_py):
    def run(self):
        super().run()
        # An editable install imports the package from its sources, and throws the build's folder away.
        folder = Path(HERE / "src" if self.editable_mode else self.build_lib, "nysstream", "bin").resolve()
        if PREBUILT:
            shutil.copytree(PREBUILT, folder, dirs_exist_ok=True)
            return
        if not shutil.which("go"):
            raise SystemExit("building nysstream needs Go 1.26 or later on PATH; an installed wheel does not")
        built = subprocess.run(
            ["go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", f"{folder}{os.sep}", "./cmd/nysstream"],
            cwd=MODULE,
            env={**os.environ, "CGO_ENABLED": "0"},
        )
        if built.returncode != 0:  # an editable install would turn any other exception into a warning
            raise SystemExit("go could not build the nysstream command")

    def get_output_mapping(self):
        """The files that a strict editable install links to."""
        mapping = super().get_output_mapping()
        if self.editable_mode:
            for path in (HERE / "src" / "nysstream" / "bin").glob("*"):
                mapping[str(Path(self.build_lib, "nysstream", "bin", path.name))] = str(path)
        return mapping


class SourceWithModule(sdist):
    def make_release_tree(self, base_dir, files):
        super().make_release_tree(base_dir, files)
        copy = Path(base_dir, "go")
        for folder in ("approx", "block", "cmd/internal", "cmd/nysstream", "internal", "kernelgen", "pass"):
            shutil.copytree(MODULE / folder, copy / folder, ignore=shutil.ignore_patterns("*_test.go", "testdata"))
        for file in ("go.mod", "go.sum"):
            shutil.copy(MODULE / file, copy)


class PlatformDistribution(Distribution):
    def has_ext_modules(self):
        return True


class WheelForAnyPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", PLATFORM or super().get_tag()[2]


setup(
    version=(MODULE / "cmd" / "nysstream" / "VERSION").read_text().strip(),
    distclass=PlatformDistribution,
    cmdclass={"build_py": BuildWithCommand, "sdist": SourceWithModule, "bdist_wheel": WheelForAnyPython},
)
