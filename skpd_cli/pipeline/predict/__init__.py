"""`skpd predict`."""

from skpd_cli.pipeline.predict.command import predict

__all__ = ["predict"]
