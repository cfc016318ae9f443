"""What draws a cohort's maps."""

from typing import TYPE_CHECKING

import numpy as np

from skpd_cli.cohort.images.space import Space
from skpd_cli.run.cohort import Cohort

if TYPE_CHECKING:
    from skpd_cli.report.canvas import Painter

Template = tuple[np.ndarray, Space]
_FAINT_GREY = 0.2


def painter_for(cohort: Cohort, template: Template | None, in_mni: bool, reach: np.ndarray) -> "Painter | None":
    """None for arrays. `reach` is an image of what must be seen."""
    from skpd_cli.report.brain import BrainPainter
    from skpd_cli.report.cortex import CortexPainter

    recipe = cohort.recipe
    if recipe.cortex is not None:
        return CortexPainter(recipe.cortex)
    return BrainPainter(recipe.target, *(template or _own_anatomy(cohort)), in_mni, reach) if recipe.spatial else None


def _own_anatomy(cohort: Cohort) -> Template:
    """In place of a template: the mean image, and in a faint grey all that varies."""
    mean = np.abs(cohort.summary["mean"])
    return (mean / (mean.max() or 1) + _FAINT_GREY * cohort.summary["support"]).astype(np.float32), cohort.recipe.target
