"""Pickled estimators name these classes."""

from skpd_cli.kronecker.fitted import Factors as Factors
from skpd_cli.kronecker.fitted import Model as Model
from skpd_cli.kronecker.fitted import WithBackground as WithBackground
