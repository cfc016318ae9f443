"""The released import path of `Rules`, which `skpd_cli.pipeline.predict.predict` takes."""

from skpd_cli.cohort.tables.values import Rules as Rules
