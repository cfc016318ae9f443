"""Pickled estimators name `BlockGrid`."""

from skpd_cli.kronecker.rearrange import BlockGrid as BlockGrid
from skpd_cli.kronecker.rearrange import rearrange as rearrange
