"""Find the image regions tied to an outcome with Sparse Kronecker Product Decomposition."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from skpd_cli.estimators import NonlinearSKPDRegressor, SKPDClassifier, SKPDRegressor

__version__ = "0.3.0"
__all__ = ["NonlinearSKPDRegressor", "SKPDClassifier", "SKPDRegressor"]


def __getattr__(name: str) -> Any:
    # The estimators load on first use, so that the command line starts without scikit-learn.
    if name in __all__:
        return getattr(import_module("skpd_cli.estimators"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
