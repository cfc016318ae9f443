from pathlib import Path
from typing import TYPE_CHECKING

from skpd_cli.cli.help import option
from skpd_cli.cli.options import OUT, Common, call_with_options, common_options, numbers, with_options
from skpd_cli.cli.output import aligned, show_each, wrapped

if TYPE_CHECKING:
    from skpd_cli.pipeline.power import Powered

_COLUMNS = ("n", "r2", "radius", "runs", "found", "found_low", "found_high", "dice", "false")


@with_options(common=common_options)
def command(
    *,
    r2: str = option("A,B", "The shares of the variance that a planted region explains.", default="0.05,0.1,0.2"),
    radius: str | None = option("A,B", "Its radii, in mm.  [default: 12]"),
    n: str | None = option("A,B", "The numbers of subjects, up to the cohort's.  [default: all]", "--n"),
    runs: int = option("N", "Planted regions for each setting.", default=20),
    seed: int = option("N", "Seed for the places, the noise and the subsets.", default=0),
    out: Path = OUT,
    common: Common,
) -> None:
    """Was the cohort large enough? Plant regions in its images, and count those found.

    \b
    Example:
      skpd power
      skpd power --r2 0.1,0.2 --n 100,200,400 --runs 40
    """
    from skpd_cli.pipeline.power import PowerRequest, run_power
    from skpd_cli.run.folder import RunFolder

    request = call_with_options(
        PowerRequest,
        locals(),
        r2=numbers(r2, float, "--r2", "0.05,0.1"),
        radius=None if radius is None else numbers(radius, float, "--radius", "8,12"),
        n=None if n is None else numbers(n, int, "--n", "100,200"),
    )
    show_each(common.json, run_power(RunFolder(out), request), lambda done: done.record.to_json(), _lines)


def _lines(done: "Powered") -> list[str]:
    from skpd_cli.report.answers import power_sentence

    return [aligned(_COLUMNS, done.record.rows), wrapped(power_sentence(done.record)), f"Plot: {done.plot}"]
