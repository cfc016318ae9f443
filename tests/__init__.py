import gc
import os

from skpd_cli.system.job import BLAS_VARIABLES, reuse_freed_memory

# As the command does it, before NumPy loads. The tests keep the cores busy themselves.
os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
gc.set_threshold(50_000)
reuse_freed_memory()
