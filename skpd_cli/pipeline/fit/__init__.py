"""`skpd fit`."""

from skpd_cli.pipeline.fit.command import fit

__all__ = ["fit"]
