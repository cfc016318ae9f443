"""A weak ball beside a strong one, and regions found in pure noise, with default settings.

python -m benchmarks.accuracy
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import Images, brains, soop
from benchmarks.results import publish, resumable
from benchmarks.testing import extents_of, regions_of
from benchmarks.truths import balls
from skpd_cli.simulate.brains import add_noise

PAIRS = 20
NULLS = 400


def figures(name: str, images: Images) -> list[str]:
    procedure = images.procedure()
    n = len(images.values)
    procedure.spectrum  # noqa: B018 (made before the workers fork)

    def two_balls(seed: int) -> bool:
        """Found means that over half of each ball is covered."""
        rng = np.random.default_rng([2, seed])
        strong, weak = balls(images, rng, 12, 2).parts
        y = add_noise(images.total(strong) + images.total(weak) / 2, 0.9, rng)
        found = extents_of(procedure, y, images.frame).labels > 0
        return all(found[truth].mean() > 0.5 for truth in (strong, weak))

    def noise(seed: int) -> bool:
        return regions_of(procedure, np.random.default_rng([3, seed]).standard_normal(n)).result.maps is not None

    return [
        f"{name}, n = {n}",
        f"{sum(resumable(f'two balls {name}', two_balls, range(PAIRS)))} of {PAIRS}",
        f"{np.mean(resumable(f'noise {name}', noise, range(NULLS))):.1%}",
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [figures("soop", soop(Path(folder))), figures("Simulated brains", brains(300))]
    publish("accuracy", ["Cohort", "Two balls, R² 0.9: both found", f"Noise: any region in {NULLS} runs"], rows)


if __name__ == "__main__":
    main()
