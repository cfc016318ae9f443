"""`skpd fit`."""

from skpd_cli.pipeline.fit.command import fit as fit
