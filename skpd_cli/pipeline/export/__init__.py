"""`skpd export`."""

from skpd_cli.pipeline.export.command import export as export
