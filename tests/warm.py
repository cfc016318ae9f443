"""Importing this loads the sampler's compiled code, so that processes forked afterwards need not."""

import numpy as np
from threadpoolctl import threadpool_limits

from tests.helpers import analysis_of, planted

with threadpool_limits(1):
    analysis_of(*planted(np.eye(4), n=30), block=2, shifts=1, dictionary="flat")
