"""Held-out accuracy from repeated folds."""

import numpy as np
import pytest

from skpd_cli.pipeline.fit import fit
from skpd_cli.system.errors import InputError
from tests.helpers import ONE_GRID


def test_repeated_folds_begin_with_the_usual_ones(run):
    once = fit(ONE_GRID, run, force=True)
    with pytest.raises(InputError, match="cv_repeats"):
        fit(ONE_GRID, run, cv_repeats=3)
    thrice = fit(ONE_GRID, run, cv_repeats=3, force=True)
    assert thrice["cv_each"][0] == once["cv_r2"]
    assert len(set(thrice["cv_each"])) == 3
    assert thrice["cv_r2"] == pytest.approx(np.mean(thrice["cv_each"]))
    assert thrice["cv_r2_interval"][0] < thrice["cv_r2"] < thrice["cv_r2_interval"][1]
