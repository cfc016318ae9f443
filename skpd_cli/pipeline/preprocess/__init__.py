"""`skpd preprocess`."""

from skpd_cli.pipeline.preprocess.command import preprocess as preprocess
from skpd_cli.pipeline.preprocess.command import summarise as summarise
from skpd_cli.pipeline.preprocess.inputs import Inputs as Inputs
