"""The released import path of `Rules`, which `skpd_cli.pipeline.predict.command.predict` takes."""

from skpd_cli.cohort.tables.values import Rules

__all__ = ["Rules"]
