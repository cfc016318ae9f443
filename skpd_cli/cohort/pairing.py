"""Images and rows, paired; and who is left out, with the reason."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from skpd_cli.cohort.images.reader import Image, open_images, open_stack
from skpd_cli.cohort.matching import Choice, match_files, match_stack
from skpd_cli.cohort.matching.by_id import short_names
from skpd_cli.cohort.matching.ids import natural_order
from skpd_cli.cohort.matching.scans import scan_names
from skpd_cli.cohort.surfaces.files import are_surfaces
from skpd_cli.cohort.surfaces.maps import MeshFor, open_subjects
from skpd_cli.cohort.tables.file import decode, read_content
from skpd_cli.cohort.tables.table import is_id_name
from skpd_cli.cohort.tables.values import Values
from skpd_cli.system.errors import InputError, log, plural, some

NO_ROW = "no row in the table"
NO_IMAGE = "no image"
NO_HEMISPHERE = "missing the {} hemisphere"
NOT_CHOSEN = "not chosen by --where"
OTHER_CLASS = "of neither class in this comparison"
NOT_STORED = "not among the stored images"
ONE_SCAN = "the subject's only usable scan, and --paired needs two"


@dataclass(frozen=True)
class Exclusion:
    id: str
    file: str
    reason: str


@dataclass(frozen=True)
class Listing:
    """The images to choose from: files, or the volumes of one stack."""

    paths: Sequence[Path]
    volumes: int | None = None
    stack: Sequence[Image] = ()  # or the surfaces, which are open already
    stored: Collection[str] | None = None  # for a store, the names of its images; their files are never opened
    merged_from: Sequence[
        Path
    ] = ()  # for a stack, the ID or the former file of each volume; for surfaces, the left file
    lacking: Mapping[int, str] = field(default_factory=dict)  # the hemisphere that some surfaces lack

    @classmethod
    def of_files(cls, paths: Sequence[Path], mesh_for: MeshFor | None = None, sides: str = "") -> Self:
        """The other arguments are for surfaces, as `open_subjects` takes them."""
        if are_surfaces(paths):
            subjects = open_subjects(paths, mesh_for, sides)
            images = [image for subject in subjects for image in subject.images]
            if len(images) > len(subjects):
                return cls([images[0].path], len(images), images)
            names = [subject.name if subject.lacks else subject.images[0].path for subject in subjects]
            lacking = {k: subject.lacks for k, subject in enumerate(subjects) if subject.lacks}
            return cls([image.path for image in images], stack=images, merged_from=names, lacking=lacking)
        stack = open_stack(paths[0]) if len(paths) == 1 else None
        return cls(paths) if stack is None else cls(paths, len(stack), stack)

    def identified_by(self, ids: Path | str | None) -> Self:
        """With the list of `--ids`, a stack's volumes are matched as files of those names would be."""
        if ids is None:
            return self
        if self.volumes is None:
            raise InputError("--ids is for one 4D file or .npy stack. Separate files are matched by name, so drop it.")
        path = Path(ids)
        lines = [line.strip().strip('"') for line in decode(read_content(path), path).splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        if len(lines) == self.volumes + 1 and is_id_name(lines[0]):
            del lines[0]
        if len(lines) == 1:  # as `echo *.nii.gz` writes them
            lines = lines[0].replace(",", " ").split()
        if len(lines) != self.volumes:
            raise InputError(
                f"--ids {path} has {plural(len(lines), 'line')}, but {self.paths[0]} stacks {self.volumes} images. "
                "Give one ID or file name a line, in the stack's order."
            )
        return replace(self, merged_from=[path.absolute().parent / line.replace("\\", "/") for line in lines])

    @property
    def named_as(self) -> Sequence[Path]:
        """The path that tells whose each image is. A stack without `--ids` has none."""
        return self.merged_from or (self.paths if self.volumes is None else ())

    @property
    def names(self) -> list[str]:
        if self.volumes is None:
            return [str(path) for path in self.paths]
        return [f"{self.paths[0]}[{k}]" for k in range(self.volumes)]

    def open(self, files: Sequence[int]) -> list[Image]:
        if self.stored is not None:
            return []
        return [self.stack[k] for k in files] if self.stack else open_images([self.paths[k] for k in files])


class Pairing:
    """`ids` has one name for each row: the subject's ID or, if subjects have several scans, the scan's."""

    def __init__(
        self,
        values: Values,
        listing: Listing,
        id_column: str | None,
        image_column: str | None,
        taken: set[int],
        choice: Choice,
    ) -> None:
        self.listing = listing
        self.choice = choice
        self.names = listing.names
        table = values.table
        if listing.named_as:
            self.match = match_files(table, listing.named_as, id_column, image_column, taken, choice, values)
            short = short_names(listing.named_as)
        else:
            self.match = match_stack(table, listing.paths[0], len(self.names), id_column, choice)
            short = [Path(name).name for name in self.names]
        files = {row: short[file] for row, file in self.match.files.items()}
        self.ids = scan_names(table, self.match.ids, files)
        # The first, a middle and the last pair, for the user to check by eye.
        rows = sorted(files, key=lambda row: natural_order(self.ids[row]))
        shown = dict.fromkeys(rows[k] for k in (0, len(rows) // 2, -1) if rows)
        pairs = ", ".join(f"{self.ids[row]} = {files[row]}" for row in shown)
        log.info("Pairs by %s: %s%s", self.match.basis, pairs or "none", ", …" if len(rows) > len(shown) else "")

    def complete_rows(self, values: Values, columns: Sequence[int]) -> tuple[list[int], list[Exclusion]]:
        """The rows that have an image and every one of the columns, and everyone else."""
        match = self.match
        rows = list(range(len(self.ids)))
        if self.listing.named_as:
            rows.sort(key=lambda row: natural_order(self.ids[row]))
        excluded = []
        for row in rows:
            if row in match.contradicted:
                file, reason = match.contradicted[row]
                reason = reason if self.choice.keeps(row) else NOT_CHOSEN
                excluded.append(Exclusion(self.ids[row], self.names[file], reason))
            elif row not in match.files:
                name = self.names[match.unchosen[row]] if row in match.unchosen else ""
                excluded.append(Exclusion(self.ids[row], name, NO_IMAGE if self.choice.keeps(row) else NOT_CHOSEN))
        used = {*match.files.values(), *match.unchosen.values(), *(file for file, _ in match.contradicted.values())}
        excluded += [Exclusion("", name, NO_ROW) for file, name in enumerate(self.names) if file not in used]
        rows = [row for row in rows if row in match.files]

        def leave_out(absent: set[int], reason: str) -> list[int]:
            excluded.extend(Exclusion(self.ids[row], self.file(row), reason) for row in rows if row in absent)
            return [row for row in rows if row not in absent]

        for side in sorted(set(self.listing.lacking.values())):
            absent = {row for row in rows if self.listing.lacking.get(match.files[row]) == side}
            rows = leave_out(absent, NO_HEMISPHERE.format(side))
        for column in columns:
            absent = {row for row, cell in zip(rows, values.cells(column, rows), strict=True) if cell is None}
            rows = leave_out(absent, f"missing {values.table.names[column]}")
        if self.listing.stored is not None:
            rows = leave_out({row for row in rows if self.file(row) not in self.listing.stored}, NOT_STORED)
        return rows, excluded

    def without_single_scans(
        self, rows: Sequence[int], subjects: Sequence[Hashable]
    ) -> tuple[list[int], list[Exclusion]]:
        """For a paired design: the rows whose subject has another of them, and the rest."""
        scans = Counter(subjects)
        count = {row: scans[subject] for row, subject in zip(rows, subjects, strict=True)}
        single = [Exclusion(self.ids[row], self.file(row), ONE_SCAN) for row in rows if count[row] == 1]
        return [row for row in rows if count[row] > 1], single

    def of_classes(
        self, rows: Sequence[int], classes: Sequence[str], compared: Collection[str]
    ) -> tuple[list[int], list[Exclusion]]:
        """The rows whose class is one of those `compared`, and the rest."""
        is_compared = {row: own in compared for row, own in zip(rows, classes, strict=True)}
        others = [Exclusion(self.ids[row], self.file(row), OTHER_CLASS) for row in rows if not is_compared[row]]
        return [row for row in rows if is_compared[row]], others

    def paths(self, rows: Sequence[int]) -> list[Path]:
        """Those that tell whose the images are, if there are any."""
        named_as = self.listing.named_as
        return [named_as[self.match.files[row]] for row in rows] if named_as else []

    def file(self, row: int) -> str:
        return self.names[self.match.files[row]]

    def images(self, rows: Sequence[int]) -> list[Image]:
        return self.listing.open([self.match.files[row] for row in rows])


def report_exclusions(excluded: Sequence[Exclusion]) -> None:
    for reason in dict.fromkeys(entry.reason for entry in excluded):
        who = [entry.id or Path(entry.file).name for entry in excluded if entry.reason == reason]
        report = log.info if reason in (NOT_CHOSEN, OTHER_CLASS) else log.warning
        report("Left out %s, %s: %s", f"{len(who):,}", reason, some(who, 4))
