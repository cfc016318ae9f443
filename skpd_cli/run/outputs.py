"""Every file of a run folder, a row each. A new output is its row here and the line that writes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from skpd_cli.cohort.store.image_store import IMAGES, SUMMARY
from skpd_cli.cohort.store.selection import SELECTION
from skpd_cli.cohort.surfaces.files import GIFTI
from skpd_cli.domain.mesh import SIDES
from skpd_cli.run.record import Record
from skpd_cli.run.records.cohort import CohortRecord, SurfaceRecord
from skpd_cli.run.records.derived import AnatomyRecord, ExportRecord, PermutationRecord, RedetectionRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.records.power import PowerRecord
from skpd_cli.run.surfaces import spellings

Command = Literal["preprocess", "fit", "permute", "power", "export --atlas", "export", "summary"]
"""The "summary" of several scores is brought up to date by each of the others."""

FIGURES = {
    "glass": "glass_brain",
    "overlay": "regions",
    "association": "clusters",
    "background": "background",
    "overlap": "overlap",
    "heldout": "prediction",
    "effects": "effects",
    "forest": "differences",
}
"""The pictures that are drawn for print, with the names of their files."""

_NAMED = b"name\teffect\teffect_low\teffect_high"
_DIFFERENCES = b"region\tlevel\tn\teffect"


@dataclass(frozen=True)
class Output:
    """As an attribute of a run folder, it gives its path there."""

    name: str
    command: Command
    signature: bytes | str | type[Record] | None = None
    """What tells it from a user's file: its first bytes, an array that the `.npz` holds, or the class of the JSON file.
    Images, pictures and pages need none, since those of one format all begin alike."""
    since: int = 1  # The first `format_version` that has it. In an older folder, a file of this name is the user's.
    when: Callable[[Any], object] | None = None  # whether it is written, given its command's record
    per: Literal["region", "term"] | None = None  # a file for each, with its number in the name: see `numbered`

    def __get__(self, folder: "Layout", owner: type) -> Path:
        return folder.root / self.name


def _map(name: str) -> Output:
    return Output(f"export/{name}.nii.gz", "export", since=2, when=lambda export: name in export.maps)


def _table(name: str, signature: bytes) -> Output:
    return Output(f"export/{name}.tsv", "export", signature, since=4, when=lambda export: name in (export.tables or ()))


class Layout:
    """The table of outputs. A JSON file comes before those that are made from it."""

    cohort_record = Output("cohort/cohort.json", "preprocess", CohortRecord)
    variables = Output("cohort/variables.npz", "preprocess", "ids")
    strata = Output("cohort/groups.npz", "preprocess", "codes")
    subjects = Output("cohort/subjects.tsv", "preprocess", b"id\tfile\n")
    excluded = Output("cohort/excluded.tsv", "preprocess", b"id\tfile\treason\n")
    images = Output(f"cohort/{IMAGES}", "preprocess", when=lambda cohort: not (cohort.store or cohort.cells_only))
    image_summary = Output(f"cohort/{SUMMARY}", "preprocess", "support", when=lambda cohort: not cohort.store)
    selection = Output(f"cohort/{SELECTION}", "preprocess", "rows", since=2)

    fit = Output("fit.json", "fit", FitRecord)
    model = Output("model.npz", "fit", "fit")
    coef = Output("coef.nii.gz", "fit")
    labels = Output("regions.nii.gz", "fit")
    mask = Output("mask.nii.gz", "fit")
    regions = Output("regions.tsv", "fit", b"region\tx\ty\tz\tvolume_mm3\tsign\tstability")
    tuning = Output("tuning.tsv", "fit", b"grid\tlambda\tcriterion\tchosen")
    heldout = Output("heldout.tsv", "fit", b"id\tfold\toutcome\tprediction\tcovariates_only", when=lambda fit: fit.cv)
    probability = Output("probability.nii.gz", "fit", since=2, when=lambda fit: fit.has_probability)
    scores = Output("scores.tsv", "fit", b"id\tregion_1", when=lambda fit: fit.has_scores)  # a mended format 1 has it
    named = Output("named.tsv", "fit", _NAMED, since=4, when=lambda fit: fit.named)
    differences = Output("differences.tsv", "fit", _DIFFERENCES, since=4, when=lambda fit: fit.by_level is not None)

    permutation = Output("permutation.json", "permute", PermutationRecord)
    redetection = Output("redetection.json", "permute", RedetectionRecord)
    anatomy = Output("anatomy.json", "export --atlas", AnatomyRecord)
    power_record = Output("power.json", "power", PowerRecord, since=4)
    power = Output("power.tsv", "power", b"n\tr2\tradius\truns", since=4)
    power_plot = Output("power.png", "power", since=4)
    power_map = Output("power_sensitivity.nii.gz", "power", since=4)
    summary = Output("summary.tsv", "summary", b"outcome\tp_global\tp_study", since=2)
    index = Output("index.html", "summary", since=2)

    export_record = Output("export/export.json", "export", ExportRecord)
    report = Output("export/report.html", "export")
    export_regions = Output("export/regions.tsv", "export", regions.signature)
    export_labels = Output("export/regions.nii.gz", "export")
    export_mask = Output("export/mask.nii.gz", "export")
    export_coef = Output("export/coef.nii.gz", "export")
    export_probability = _map("probability")
    export_association = _map("association")
    export_logp = _map("association_logp")
    export_areas = Output("export/areas.tsv", "export", b"region\tarea", since=3, when=lambda export: export.has_areas)
    export_overlap = _map("overlap")
    export_cluster_logp = _map("association_cluster_logp")
    export_background = _map("background")
    export_clusters = _table("clusters", b"cluster\tsign\tvolume_mm3")
    export_cohort = _table("cohort", b"variable\tlevel\tstatistic")
    export_named = _table("named", _NAMED)
    export_differences = _table("differences", _DIFFERENCES)
    region_mask = Output("export/region-{:02d}_mask.nii.gz", "export", per="region")
    term_coef = Output("export/term-{:02d}_coef.nii.gz", "export", per="term")
    term_dictionary = Output("export/term-{:02d}_dictionary.png", "export", per="term")
    overlay = Output("export/overlay.png", "export")
    effects = Output("export/effects.png", "export", since=2, when=lambda export: "effect" in export.columns)

    def __init__(self, root: Path | str) -> None:
        self.root = Path(root)
        self.cohort = self.cohort_record.parent
        self.export = self.export_record.parent
        self.figures = self.export / "figures"
        self.parts = self.root / "permutations"

    def files(self, command: Command, record: Record | None = None) -> list[Path]:
        """What the command wrote, by its record; without one, all that it may write."""
        return _spelled([self.root / output.name for output in _outputs(command, record)], record, in_own_format=False)

    def figure(self, name: str) -> Path:
        return self.figures / f"{name}.png"

    def export_files(
        self, export: ExportRecord | None, regions: Sequence[int], terms: Sequence[int], is_array: bool
    ) -> list[Path]:
        """As `files`, with the numbers filled in. An array's images are also saved as arrays."""
        numbers = {"region": regions, "term": terms, None: [0]}
        outputs = _outputs("export", export)
        paths = [numbered(self.root / output.name, number) for output in outputs for number in numbers[output.per]]
        paths += [self.figure(name) for name in (FIGURES.values() if export is None else export.figures or ())]
        arrays = [as_array(path) for path in paths if is_array and path.suffix == ".gz"]
        return _spelled(paths, export, in_own_format=True) + arrays


OUTPUTS = [output for output in vars(Layout).values() if isinstance(output, Output)]


def _outputs(command: Command, record: Record | None = None) -> list[Output]:
    outputs = [output for output in OUTPUTS if output.command == command]
    if record is None:
        return outputs
    return [row for row in outputs if record.format_version >= row.since and (row.when is None or row.when(record))]


def _spelled(paths: list[Path], record: Record | None, in_own_format: bool) -> list[Path]:
    """On a surface, other files take each volume's place. Without a record, both kinds are listed."""
    surface: SurfaceRecord | None = getattr(record, "surface", None)
    volumes = [path for path in paths if path.suffix == ".gz"]
    if surface is None:
        return paths + [each for path in volumes if record is None for each in spellings(path, "".join(SIDES))]
    format = surface.format if in_own_format else GIFTI
    others = [path for path in paths if path not in volumes]
    return others + [each for path in volumes for each in spellings(path, surface.sides, format)]


def numbered(path: Path, number: int) -> Path:
    return path.with_name(path.name.format(number))


def as_array(image: Path) -> Path:
    return image.with_name(image.name.replace(".nii.gz", ".npy"))
