"""`skpd predict`."""

from skpd_cli.pipeline.predict.command import predict as predict
