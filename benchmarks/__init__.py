"""Run each module from the repository's root: `python -m benchmarks.accuracy`."""

import os

from skpd_cli.system.job import BLAS_VARIABLES

# The benchmarks are parallel over seeds and cohorts. Timed references set their own threads.
os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
