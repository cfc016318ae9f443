"""Held-out R² on soop, planted balls, and regions found in pure noise, all with default settings.

python -m benchmarks.accuracy
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import Images, brains, dice, forked, soop, table
from skpd_cli.inference.crossval import cross_validate, scores
from skpd_cli.simulate.brains import add_noise

PLACES, PAIRS, NULLS, SPLITS = 40, 20, 400, 10


def planted(images: Images) -> list[str]:
    procedure, n = images.procedure(), len(images.values)

    def one_ball(seed: int) -> float:
        rng = np.random.default_rng([1, seed])
        truth, signal = images.plant(rng)
        return dice(images.mask(procedure.run(add_noise(signal, 0.3, rng))), truth)

    def two_balls(seed: int) -> bool:
        """Found means that over half of each ball is covered. Their centres are at least 36 mm apart."""
        rng = np.random.default_rng([2, seed])
        while True:
            balls = images.plant(rng), images.plant(rng)
            apart = (
                np.argwhere(balls[0][0]).mean(axis=0) - np.argwhere(balls[1][0]).mean(axis=0)
            ) * images.space.voxel_sizes
            if np.linalg.norm(apart) >= 36:
                break
        found = images.mask(procedure.run(add_noise(balls[0][1] + balls[1][1] / 2, 0.9, rng)))
        return all(found[truth].mean() > 0.5 for truth, _ in balls)

    def noise(seed: int) -> bool:
        return procedure.run(np.random.default_rng([3, seed]).standard_normal(n)).maps is not None

    overlaps = forked(one_ball, range(PLACES))
    return [
        f"{np.median(overlaps):.2f} ({min(overlaps):.2f} to {max(overlaps):.2f})",
        f"{sum(forked(two_balls, range(PAIRS)))} of {PAIRS}",
        f"{np.mean(forked(noise, range(NULLS))):.1%}",
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        lesions = soop(Path(folder))
        y = lesions.outcome
        r2 = [
            scores(cross_validate(lesions.procedure(seed=seed), y, 5), y, "gaussian")["cv_r2"] for seed in range(SPLITS)
        ]
        print(f"soop, nihss, {len(y)} subjects: five-fold held-out R² {r2[0]:.3f} with the default seed;")
        print(f"over {SPLITS} seeds {np.mean(r2):.3f} ({min(r2):.3f} to {max(r2):.3f}).")
        table(
            [
                "Cohort",
                f"One ball, R² 0.3: median Dice of {PLACES}",
                "Two balls, R² 0.9: both found",
                f"Noise: any region in {NULLS} runs",
            ],
            [["soop, n = 944", *planted(lesions)], ["Simulated brains, n = 300", *planted(brains(300))]],
        )


if __name__ == "__main__":
    main()
