"""`skpd preprocess`."""

from skpd_cli.pipeline.preprocess.command import preprocess, summarise
from skpd_cli.pipeline.preprocess.inputs import Inputs

__all__ = ["Inputs", "preprocess", "summarise"]
