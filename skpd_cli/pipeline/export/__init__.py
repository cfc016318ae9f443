"""`skpd export`."""

from skpd_cli.pipeline.export.command import export

__all__ = ["export"]
