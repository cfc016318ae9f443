import os

from skpd_cli.system.job import BLAS_VARIABLES

# Before NumPy loads, as the command does it. The tests keep the cores busy themselves.
os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
