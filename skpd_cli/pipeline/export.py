"""Write the regions on the template's grid; then the pictures and the report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.space import Space, resample, resample_nearest
from skpd_cli.cohort.images.template import mni_doubt, mni_template, read_volume
from skpd_cli.cohort.store import Cohort
from skpd_cli.model.fitted import Model
from skpd_cli.pipeline.report import write_report
from skpd_cli.report.atlas import Atlas, label_text, load_atlas
from skpd_cli.run.folder import DEFAULT_FOLDER, FORMAT_VERSION, RunFolder
from skpd_cli.run.results import region_table, update_region_table
from skpd_cli.run.tables import write_table
from skpd_cli.run.volumes import write_array, write_volume
from skpd_cli.system.errors import InputError, some
from skpd_cli.system.files import write_json
from skpd_cli.system.progress import log


def export(
    out: Path | str = DEFAULT_FOLDER,
    *,
    space: str | None = None,
    template: Path | None = None,
    alpha: float | None = None,
    atlas: str | Path | None = None,
    atlas_labels: Path | None = None,
    terms: Sequence[int] = (),
) -> dict[str, Any]:
    """Replace the run's `export/` folder. Returns the content of `export.json`, and the report's path."""
    run = RunFolder(out)
    cohort, fit = run.require_fit()
    run.require_writable()
    recipe = cohort.recipe
    if space not in (None, "mni", "input"):
        raise InputError(f"--space must be mni or input, not {space!r}.")
    if not recipe.spatial and (space == "mni" or template or atlas):
        raise InputError("A .npy stack has no place in MNI space. Drop --space mni, --template and --atlas.")
    if atlas_labels and not atlas:
        raise InputError("--atlas-labels needs its image. Add --atlas FILE.")
    if alpha is not None and not 0 < alpha <= 1:
        raise InputError(f"--alpha must be above 0 and at most 1, not {alpha}.")
    permutation = run.current(run.permutation, fit)
    if alpha is not None and permutation is None:
        raise InputError("--alpha needs p-values, and this fit has none. Run `skpd permute` first.")
    if any(not 1 <= term <= fit["rank"] for term in terms):
        raise InputError(
            f"--term {some(terms)}: the fit has {fit['rank']} term(s), counted from 1. Fit with a higher --rank for "
            "more."
        )
    arrays = run.model_arrays(fit)
    model, labels = Model.from_arrays(arrays), arrays["labels"]
    background = None if not recipe.spatial else read_volume(Path(template)) if template else mni_template()
    if background is not None and not background[0].any():
        raise InputError(f"--template {template} is empty. Give an anatomical image.")
    if atlas is not None:
        _name_regions(run, fit, load_atlas(atlas, atlas_labels and Path(atlas_labels)), labels, recipe.target)

    columns, every = region_table(run, fit)
    regions = [row for row in every if alpha is None or row["p_fwe"] <= alpha]
    labels = labels * np.isin(labels, [row["region"] for row in regions])
    kept = np.ones(labels.shape, bool) if alpha is None else labels > 0
    notes = (
        [doubt]
        if recipe.spatial
        and not template
        and (doubt := mni_doubt(cohort.summary["support"], recipe.target, recipe.source))
        else []
    )
    if alpha is not None and permutation is not None and 1 / (permutation["n_permutations"] + 1) > alpha:
        notes.append(
            f"{permutation['n_permutations']} permutations are too few to reach p ≤ {alpha:g}. Raise `skpd permute "
            "--n`."
        )
    anatomy = run.current(run.anatomy, fit) or {}
    notes += filter(None, [anatomy.get("doubt")])
    on_template = background is not None and space != "input"
    writer = _Writer(
        run,
        cohort,
        background[1] if background and on_template else recipe.source,
        "mni" if on_template and not template else "aligned",
    )

    run.clear_export()
    placed = writer.labels("regions", labels.astype(np.int16))
    writer.write("mask", placed > 0)
    writer.coefficients("coef", model.coef * kept)
    for row in regions:
        writer.write(f"region-{row['region']:02d}_mask", placed == row["region"])
    if lost := sorted({row["region"] for row in regions} - set(np.flatnonzero(np.bincount(placed.ravel())).tolist())):
        notes.append(f"Regions {some(lost)} have no voxel on the exported grid. Use --space input.")
    terms = sorted(set(terms)) or list(range(1, fit["rank"] + 1)) * (fit["rank"] > 1)
    for term in terms:
        writer.coefficients(f"term-{term:02d}_coef", model.term(term - 1) * kept)
    write_table(run.export / "regions.tsv", columns, regions)
    for note in notes:
        log.warning(note)
    document = {
        "format_version": FORMAT_VERSION,
        "fit": fit["fingerprint"],
        "space": "mni" if on_template else "input",
        "template": template and Path(template).name,
        "atlas": anatomy.get("atlas"),
        "alpha": alpha,
        "terms": terms,
        "n_regions": len(regions),
        "n_dropped": len(every) - len(regions),
        "columns": columns,
        "regions": regions,
        "warnings": notes,
    }
    write_json(run.export / "export.json", document)
    write_report(run, cohort, fit, document, model, model.coef * kept, labels, background)
    return document | {"report": str(run.export / "report.html")}


class _Writer:
    """Moves images from the analysis grid to the exported one by world coordinates, and saves them."""

    def __init__(self, run: RunFolder, cohort: Cohort, space: Space, code: str) -> None:
        self.folder = run.export
        self.spatial = cohort.recipe.spatial
        self.source = cohort.recipe.target
        self.space = space
        self.code = code

    def write(self, name: str, values: np.ndarray) -> np.ndarray:
        write_volume(self.folder / f"{name}.nii.gz", values, self.space.affine, self.code)
        if not self.spatial:
            write_array(self.folder / f"{name}.npy", values)
        return values

    def labels(self, name: str, values: np.ndarray) -> np.ndarray:
        return self.write(
            name, resample_nearest(values, self.source, self.space) if self.spatial else self._stretch(values)
        )

    def coefficients(self, name: str, values: np.ndarray) -> None:
        values = values.astype(np.float32)
        self.write(name, resample(values, self.source, self.space) if self.spatial else self._stretch(values))

    def _stretch(self, values: np.ndarray) -> np.ndarray:
        sizes = zip(values.shape, self.space.shape, strict=True)
        return values[np.ix_(*(((np.arange(new) + 0.5) * old / new).astype(int) for old, new in sizes))]


def _name_regions(run: RunFolder, fit: dict[str, Any], atlas: Atlas, labels: np.ndarray, space: Space) -> None:
    regions = []
    for region in fit["regions"]:
        shares = atlas.shares(labels == region["region"], space)
        regions.append({"region": region["region"], "label": label_text(shares), "shares": dict(shares)})
    write_json(
        run.anatomy,
        {
            "format_version": FORMAT_VERSION,
            "fit": fit["fingerprint"],
            "atlas": atlas.name,
            "doubt": atlas.side_doubt(),
            "regions": regions,
        },
    )
    update_region_table(run, fit)
