"""The options of a fit, under the name that the manual gives them."""

from skpd_cli.kronecker.settings import Options as Options
from skpd_cli.kronecker.settings import Settings as Settings
