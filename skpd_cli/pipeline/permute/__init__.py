"""`skpd permute`."""

from skpd_cli.pipeline.permute.command import permute as permute
