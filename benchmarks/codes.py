"""How often the search for codes for missing raises an alarm on measures that hold none.

    python -m benchmarks.codes

No threshold may be tuned on `UNSEEN`, or its rate would be too kind as well.
"""

import logging
import tempfile
from collections import Counter
from collections.abc import Callable
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np

from benchmarks.results import publish
from skpd_cli.cohort.tables.screening import screen
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.system.errors import InputError, log
from tests.test_codes import HONEST

Measures = dict[str, Callable[[np.random.Generator, int], np.ndarray]]

SIZES = (12, 30, 100, 1000)
COLUMNS = 100
UNSEEN: Measures = {
    "systolic pressure": lambda rng, n: rng.normal(132, 18, n).round(),
    "pressure to the nearest 5": lambda rng, n: 5 * (rng.normal(82, 11, n) / 5).round(),
    "heart rate": lambda rng, n: rng.gamma(36, 2, n).round(),
    "BMI": lambda rng, n: rng.lognormal(3.28, 0.17, n).round(1),
    "education": lambda rng, n: rng.choice(
        [6, 8, 9, 10, 11, 12, 13, 14, 16, 18, 20],
        n,
        p=[0.02, 0.05, 0.04, 0.06, 0.05, 0.33, 0.07, 0.12, 0.16, 0.07, 0.03],
    ),
    "Barthel": lambda rng, n: 5 * (20 * rng.beta(1.2, 0.4, n)).round(),
    "Rankin": lambda rng, n: rng.choice(7, n, p=[0.15, 0.25, 0.2, 0.15, 0.13, 0.05, 0.07]),
    "handedness": lambda rng, n: np.where(rng.random(n) < 0.1, -1, 1) * (100 * rng.beta(5, 1, n)).round(),
    "time capped at 300": lambda rng, n: rng.lognormal(4.5, 0.55, n).round().clip(0, 300),
    "Weibull survival": lambda rng, n: np.ceil(500 * rng.weibull(1.2, n)),
    "t residuals": lambda rng, n: rng.standard_t(4, n).round(2),
    "two age cohorts": lambda rng, n: np.where(rng.random(n) < 0.5, rng.normal(24, 3, n), rng.normal(70, 6, n)).round(),
    "pack years": lambda rng, n: (rng.random(n) < 0.4) * (30 * rng.weibull(1.1, n)).round(),
    "items correct of 60": lambda rng, n: rng.binomial(60, rng.beta(8, 2, n)),
    "head motion": lambda rng, n: rng.wald(0.15, 0.2, n).round(3),
    "intracranial volume": lambda rng, n: rng.normal(1480, 150, n).round(),
}


def verdict(numbers: np.ndarray, path: Path) -> str:
    """What the commands do with a table of this one column."""
    path.write_text("\n".join(["measure", *(f"{number:.15g}" for number in numbers)]))
    warnings = BufferingHandler(capacity=100)
    log.addHandler(warnings)
    try:
        screen(Values(read_table(path), Rules()), 0, range(len(numbers)), numbers, None)
    except InputError:
        return "stopped"
    finally:
        log.removeHandler(warnings)
    return "warned" if warnings.buffer else "passed"


def row(title: str, measures: Measures, path: Path) -> list[str]:
    rng = np.random.default_rng(20240)
    counts = {
        name: Counter(verdict(draw(rng, n).astype(float), path) for n in SIZES for _ in range(COLUMNS))
        for name, draw in measures.items()
    }
    total = sum(counts.values(), Counter())
    worst = min(counts, key=lambda name: counts[name]["passed"])
    shares = [f"{total[key]} ({total[key] / total.total():.2%})" for key in ("stopped", "warned")]
    most = f"{worst}: {counts[worst]['stopped']} stopped, {counts[worst]['warned']} warned"
    return [f"{len(measures)} {title}", f"{total.total():,}", *shares, most]


def main() -> None:
    log.setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        rows = [row("that the thresholds were tuned on", HONEST, path), row("others", UNSEEN, path)]
    publish("false-alarms", ["Kinds of measure", "Columns", "Stopped", "Warned", "The kind with most alarms"], rows)


if __name__ == "__main__":
    main()
