"""Regions on a surface: real thickness, and ixi grey projected to fsaverage5.

    python -m benchmarks.surfaces [--runs 40] [--stream 7028] [--tables regions nulls prediction]

SKPD_THICKNESS names the folder `data` of GitHub sheyma/ohbm_2021_fellow. The model was tried on stream 1.
"""

import csv
import os
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_fsaverage
from nilearn.surface import vol_to_surf

from benchmarks.background import held_out
from benchmarks.common import ALPHA, Images, ixi
from benchmarks.outcomes import SCORES, Rng, latent
from benchmarks.results import publish, resumable, table_options
from skpd_cli.cohort.images.space import Space
from skpd_cli.domain.meshes.standard import desikan, standard_mesh
from skpd_cli.domain.neighbours import OnMesh
from skpd_cli.inference.analysis import Analysis
from skpd_cli.inference.association import t_maps
from skpd_cli.inference.clusters import Excursions
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import corrected_p, largest_t, null_outcomes
from skpd_cli.outcomes.families import family_named
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.simulate.planting import Truth, dice, score_regions

DRAWS = 99
MESH = standard_mesh("fsaverage5")
FLAT = Space((MESH.n_vertices,), np.eye(4))


def thickness_inputs(folder: Path) -> Inputs:
    """Without the one ID that has two rows."""
    source = Path(os.environ["SKPD_THICKNESS"])
    header, *rows = csv.reader((source / "thickness.csv").read_text().splitlines())
    counts = Counter(row[0] for row in rows)
    table = folder / "thickness.csv"
    table.write_text("".join(",".join(row) + "\n" for row in [header, *rows] if counts[row[0]] <= 1))
    return Inputs(images=[source / "thickness"], outcome=table, column="AGE")


@cache
def cohorts(folder: Path) -> dict[str, Images]:
    stored = preprocess(thickness_inputs(folder), folder / "thickness")
    thickness = Images(np.array(stored.images), FLAT, MESH.cortex, outcome=stored.variables["outcome"], mesh=MESH)
    grey = ixi(folder / "grey", "grey")
    volumes = nib.Nifti1Image(np.moveaxis(grey.values, 0, -1), grey.space.affine)
    meshes = load_fsaverage()
    sides = [
        vol_to_surf(volumes, meshes["pial"].parts[side], inner_mesh=meshes["white_matter"].parts[side])
        for side in ("left", "right")
    ]
    values = np.ascontiguousarray(np.nan_to_num(np.vstack(sides).T) * MESH.cortex, np.float32)
    return {"Thickness": thickness, "ixi grey": replace(thickness, values=values, outcome=grey.outcome)}


def vertex_wise(images: Images, analysis: Analysis, seed: int) -> tuple[np.ndarray, bool]:
    """The vertices that pass, and whether a cluster does."""
    working = analysis.search.working
    sample = working.image_sample(lambda: images.cells.values)
    drawn = null_outcomes(family_named(working.family)(working.y, sample), seed, range(DRAWS))
    strips = Strips(images.values, images.cells.image_mean, images.cells.image_support, sample.design)
    excursions = Excursions(sample.dof, OnMesh(MESH))
    null = largest_t(strips, np.vstack([working.y, drawn]), sample, 1, Sandwich.of(working.y, sample), excursions)[1:]
    mass, *masses = excursions.largest_masses(1 + DRAWS)
    return corrected_p(t_maps(strips, working.y, sample)[0], null) <= ALPHA, bool(corrected_p(mass, masses) <= ALPHA)


def _area(images: Images, rng: Rng) -> np.ndarray:
    areas = desikan(MESH)[0]
    return areas == rng.integers(1, areas.max() + 1)


TRUTHS: dict[str, Callable[[Images, Rng], np.ndarray]] = {
    **{f"{mm} mm disc": lambda images, rng, mm=mm: images.plant(rng, mm)[0] for mm in (8, 15, 25)},
    "Desikan area": _area,
}


def _recorded(z: np.ndarray, rng: Rng, run: int) -> np.ndarray:
    """In turn: normal, a time, and with outliers."""
    return SCORES[("Normal", "Time", "Outliers")[run % 3]](z, rng)


def regions(folder: Path, stream: int, runs: int) -> None:
    rows = []
    for name, images in cohorts(folder).items():
        images.prepare()
        for truth, plant in TRUTHS.items():

            def work(run: int, images: Images = images, plant: Callable = plant, row: int = len(rows)) -> dict:
                rng = np.random.default_rng([stream, row, run])
                mask = plant(images, rng)
                signal = images.total(mask)
                analysis = Analysis.fit(
                    images.shared_procedure(), _recorded(latent(signal, rng), rng, run), images.domain
                )
                planted = Truth([mask], signal, images.domain.widened)
                score = score_regions(planted, analysis.findings.maps.labels, analysis.specific(DRAWS, run, ALPHA))
                return score | {"map": dice(vertex_wise(images, analysis, run)[0], mask)}

            found = resumable(f"surfaces {name} {truth} {stream}", work, range(runs))
            means, medians = ({key: of([run[key] for run in found]) for key in found[0]} for of in (np.mean, np.median))
            figures = (
                f"{means['found']:.0%}",
                f"{medians['dice']:.2f}",
                f"{medians['map']:.2f}",
                f"{means['false']:.1%}",
            )
            rows.append([name, truth, *figures])
            print(*rows[-1], flush=True)
    header = ["Cohort", "Truth", "Found and specific", "Median Dice", "The corrected map's", "A false region"]
    publish("surfaces", header, rows)


def nulls(folder: Path, stream: int, runs: int) -> None:
    """The score follows age, which is a covariate; or it follows random weights on the whole cortex."""
    rows = []
    for name, images in cohorts(folder).items():
        images.prepare()
        with_age = images.procedure(images.outcome[:, None])

        def nothing(run: int, images: Images = images, with_age: object = with_age) -> list[bool]:
            rng = np.random.default_rng([stream, 100, run])
            analysis = Analysis.fit(with_age, _recorded(latent(images.outcome, rng), rng, run), images.domain)
            passed, cluster = vertex_wise(images, analysis, run)
            return [
                analysis.p_global(19, run) <= ALPHA,
                passed.any(),
                cluster,
                bool(analysis.specific(DRAWS, run, ALPHA)),
            ]

        def diffuse(run: int, images: Images = images) -> bool:
            rng = np.random.default_rng([stream, 101, run])
            weights = rng.standard_normal(MESH.n_vertices)
            for _ in range(20):
                weights = (MESH.edges > 0) @ weights / np.diff(MESH.edges.indptr)
            y = _recorded(latent(images.values @ weights, rng), rng, run)
            return bool(Analysis.fit(images.shared_procedure(), y, images.domain).specific(DRAWS, run, ALPHA))

        rates = np.mean(resumable(f"surfaces null {name} {stream}", nothing, range(5 * runs)), axis=0)
        false = np.mean(resumable(f"surfaces diffuse {name} {stream}", diffuse, range(2 * runs)))
        rows.append([name, *(f"{rate:.1%}" for rate in (*rates, false))])
    header = ["Cohort", "`p_global`", "A vertex", "A cluster", "A specific region", "The same, with a diffuse signal"]
    publish("surfaces-null", header, rows)


def prediction(folder: Path, stream: int, runs: int) -> None:
    rows = [[f"{name}, age", *held_out(images, name)] for name, images in cohorts(folder).items()]
    publish("surfaces-prediction", ["Outcome", "SKPD", "Background", "Both", "Ridge", "Both, less the ridge"], rows)


def main() -> None:
    arguments = table_options(__doc__, (regions, nulls, prediction), runs=40, stream=7028)
    with tempfile.TemporaryDirectory() as folder:
        for table in arguments.tables:
            table(Path(folder), arguments.stream, arguments.runs)


if __name__ == "__main__":
    main()
