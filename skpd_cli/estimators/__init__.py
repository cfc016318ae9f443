"""scikit-learn estimators. They run the same procedure as the commands."""

from skpd_cli.estimators.classes import NonlinearSKPDRegressor, SKPDClassifier, SKPDRegressor

__all__ = ["NonlinearSKPDRegressor", "SKPDClassifier", "SKPDRegressor"]
