"""scikit-learn estimators for kernel matrices that are too large for memory.

    from nysstream import KernelRidge
    predictions = KernelRidge(kernel="rbf", memory="1GiB").fit(X, y).predict(X_new)

The work is done by the `nysstream` command that comes with the package. A fit runs it in a temporary folder, and a
fitted estimator keeps it running for its predictions.
"""

from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .auto import AutoClassifier, AutoRegressor
    from .command import NysstreamWarning
    from .gaussian import GaussianProcessRegressor
    from .matrix import KernelMatrix, approximate
    from .model import Model, load_model
    from .nystroem import Nystroem
    from .pca import KernelPCA
    from .predictor import load_predictor
    from .ridge import KernelRidge
    from .spectral import SpectralClustering

__all__ = [
    "AutoClassifier",
    "AutoRegressor",
    "GaussianProcessRegressor",
    "KernelMatrix",
    "KernelPCA",
    "KernelRidge",
    "Model",
    "NysstreamWarning",
    "Nystroem",
    "SpectralClustering",
    "approximate",
    "load_model",
    "load_predictor",
]

_MODULES = {
    "AutoClassifier": "auto",
    "AutoRegressor": "auto",
    "GaussianProcessRegressor": "gaussian",
    "KernelMatrix": "matrix",
    "KernelPCA": "pca",
    "KernelRidge": "ridge",
    "Model": "model",
    "NysstreamWarning": "command",
    "Nystroem": "nystroem",
    "SpectralClustering": "spectral",
    "approximate": "matrix",
    "load_model": "model",
    "load_predictor": "predictor",
}


def __getattr__(name: str) -> object:
    """Imports on first use, so that the `nysstream` command does not wait for scikit-learn."""
    if name == "__version__":
        from importlib import metadata

        with suppress(metadata.PackageNotFoundError):  # sources that are not installed have no version
            return metadata.version(__name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
