"""What the rows say of their scans, each set beside what the files' names say of the same thing."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from skpd_cli.cohort.matching import visits
from skpd_cli.cohort.matching.columns import bare_name
from skpd_cli.cohort.matching.ids import PIECE, id_key, plain
from skpd_cli.cohort.matching.visits import Label, visit_key
from skpd_cli.cohort.tables.table import is_id_name
from skpd_cli.cohort.tables.values import Values, readings

Pairs = set[tuple[int, int]]  # (row, file)

_CONDITION = "cond(?:ition)?"
# Columns that describe a scan, and the words that come before their values in names.
_SCAN_COLUMNS = {
    "run(id|no|num|number)?": "run",
    "echo": "echo",
    "task(name)?": "task",
    "cond(ition)?": _CONDITION,
    "contrast": "contrast|con|cope",
    "acq(uisition)?": "acq",
    "tracer|trc": "trc",
}
_MOST_CONDITIONS = 50  # a column with more different words describes no scans
_FIRST_ROWS = 20  # enough to see whether a column's cells spell visits
_IMAGED_INSTANCES = frozenset("23")  # UK Biobank's other visits had no scanner


@dataclass(frozen=True)
class Claim:
    """`said` has a value for each row, or is empty there. `named` has the values in those names that hold any."""

    column: int
    said: Sequence[str]
    named: Mapping[int, Collection[str]]
    binding: bool = True  # otherwise a disagreement is only pointed out
    comparable: bool = True  # whether the two sides use the same words at all
    of_visits: bool = False
    by_title: bool = False  # whether it is the column's name that says it, rather than its cells

    def agrees(self, row: int, file: int) -> bool:
        return self.said[row] in self.named.get(file, ())

    def contradicts(self, row: int, file: int) -> bool:
        return bool(self.said[row]) and file in self.named and not self.agrees(row, file)


class ClaimFinder:
    """`subjects` has a key for each row, and `pairs` join each row to all the files of its subject."""

    def __init__(self, values: Values, names: Sequence[str], subjects: Sequence[str], pairs: Pairs) -> None:
        self.values = values
        self.table = values.table
        self.names = names
        self.subjects = subjects
        self.pairs = pairs

    @cached_property
    def labels(self) -> list[Label]:
        """All but those that are the subject's ID, as V01 may be."""
        return [label for label in visits.visit_labels(self.names) if not (label.terse and self._is_id(label))]

    def of_visits(self, selecting: Collection[int]) -> list[Claim]:
        """Each column of visits takes one label: that of its own name, or else the one that fits it best."""
        options = []
        for column in range(len(self.table.names)) if self.labels else ():
            for label, claim, named_alike in self._visit_options(column, column in selecting):
                fit = len({row for row, file in self.pairs if claim.agrees(row, file)})
                sure = claim.comparable and claim.binding
                rank = (sure, named_alike, not label.terse, self._tells_files_apart(label), fit)
                options.append((rank, label.key, claim))
        claims: dict[str, Claim] = {}
        for _, key, claim in sorted(options, key=lambda option: option[0], reverse=True):
            if key not in claims and all(claim.column != other.column for other in claims.values()):
                claims[key] = claim
        sure_claims = [claim for claim in claims.values() if claim.binding and claim.comparable]
        if sure_claims:
            return sure_claims
        spelt_out = [self._by_words(claim.column) for claim in claims.values()]
        return [replace(claim, of_visits=True) for claim in spelt_out if self._varies(claim)] or list(claims.values())

    def of_conditions(self, selecting: Collection[int], done: Collection[int]) -> Iterator[Claim]:
        """For the columns that are named like a scan's properties, and for those of `--where`."""
        for column, name in enumerate(self.table.names):
            key = next((key for title, key in _SCAN_COLUMNS.items() if re.fullmatch(title, bare_name(name))), None)
            describes_scan = key is not None or visits.visit_column_key(name, []) is not None
            if column in done or is_id_name(name) or not (describes_scan or column in selecting):
                continue
            keyed = self._by_key(column, key)
            if column in selecting and not (describes_scan or self._holds_few(column)):
                keyed = replace(keyed, named={})  # a measure such as age may have changed since the file was named
            if key == _CONDITION and not keyed.named and len(set(keyed.said)) == 1:  # so it is no diagnosis
                keyed = self._by_key(column, "task")
            claim = keyed if keyed.named and keyed.comparable else self._by_words(column)
            if claim.named and (claim is keyed or describes_scan or self.varies(column) or self._mostly_true(claim)):
                yield claim
            elif key and keyed.named and not any(map(readings, keyed.said)):
                yield keyed

    def tie_breakers(self, done: Collection[int]) -> Iterator[Claim]:
        """For the other columns that tell a subject's rows apart, where the names hold their values."""
        dates = Label("date", visits.find_values(visits.DATE, self.names))
        for column in range(len(self.table.names)):
            if column not in done and self.varies(column):
                options = [self._by_key(column, None), self._by_words(column), self._beside(column, dates)]
                if re.fullmatch(_CONDITION, bare_name(self.table.names[column])):
                    bare = [label for label in self.labels if label.is_bare and self._tells_files_apart(label)]
                    options += [self._beside(column, label) for label in bare]
                yield from [claim for claim in options if self._mostly_true(claim)][:1]

    def of_title(self, column: int) -> Claim | None:
        """For a score named `6348-2.0` or `mmse_visit2`. Only a Biobank instance with scans binds.

        Others may be meant: a baseline scan is often set beside a later score.
        """
        name = self.table.names[column]
        labels = [label for label in self.labels if not label.terse or label.key in ("v", "w")]
        instance = visits.biobank_instance(name)
        imaged = [label for label in labels if set(label.values.values()) <= _IMAGED_INSTANCES]
        if instance and imaged:
            claim = self._compare(column, [instance] * len(self.table.rows), imaged[0])
            return replace(claim, binding=instance in _IMAGED_INSTANCES, comparable=True, by_title=True)
        titled = [label for label in visits.visit_labels([name.casefold()]) if not label.terse or label.key == "v"]
        for label in labels[:1]:
            said = titled[0].values[0] if titled else visits.ending_visit(name, set(label.values.values()))
            if said:
                claim = self._compare(column, [said] * len(self.table.rows), label)
                return replace(claim, binding=False, by_title=True) if claim.comparable else None
        return None

    def varies(self, column: int) -> bool:
        """Whether the column differs between some subject's rows."""
        rows = self.table.rows
        return _differ((self.subjects[row], id_key(rows[row][column])) for row in self._repeated_rows)

    @cached_property
    def _repeated_rows(self) -> list[int]:
        rows = {row for row, _ in self.pairs}
        count = Counter(self.subjects[row] for row in rows)
        return [row for row in rows if count[self.subjects[row]] > 1]

    def _visit_options(self, column: int, selecting: bool) -> Iterator[tuple[Label, Claim, bool]]:
        """The labels that the column may speak of, each with the claim and whether the two have one name."""
        name = self.table.names[column]
        first_cells = [row[column] for row in self.table.rows[:_FIRST_ROWS]]
        key = visits.visit_column_key(name, first_cells)
        timed = visits.may_be_time(name) and self._holds_few(column)
        # Such a column may be of the subjects: a wave of recruitment, an event in follow-up, pre- or post-menopause.
        of_subjects = key in ("", "wave") and len(set(self.table.column(column))) > 1 and not self.varies(column)
        if (of_subjects or key is None) and self._repeated_rows and self._is_of_subjects(column):
            return
        words = {visit_key(cell) for cell in set(first_cells) if cell[:1].isalpha()}
        for label in self.labels:
            same_words = not label.terse and bool(words & self._spelt[label.key]) and self._holds_few(column)
            of_visits = key is not None or same_words or (timed and (label.key == "elapsed" or self.varies(column)))
            claim = self._against_label(column, label) if of_visits or (selecting and self._is_key(column)) else None
            if claim is None or not (of_visits or claim.comparable):
                continue
            if of_subjects and label.key != key and not self._mostly_true(claim):
                if key or same_words or not words <= {"pre", "post", "before", "after"}:
                    yield label, replace(claim, binding=False), False
            else:
                yield label, claim if of_visits else replace(claim, binding=False), label.key == key

    def _is_of_subjects(self, column: int) -> bool:
        return not self.varies(column) and len({self.table.rows[row][column] for row in self._repeated_rows}) > 1

    def _is_key(self, column: int) -> bool:
        """Whether the column has a few values, and another in each of a subject's rows."""
        rows = self._repeated_rows
        scans = {(self.subjects[row], self.table.rows[row][column]) for row in rows}
        return 0 < len(rows) == len(scans) and self._holds_few(column)

    @cached_property
    def _spelt(self) -> dict[str, set[str]]:
        """For each label, those of its values that are words."""
        return {label.key: {value for value in label.values.values() if value[:1].isalpha()} for label in self.labels}

    def _holds_few(self, column: int) -> bool:
        return len(set(self.table.column(column))) <= visits.MOST_VISITS

    def _varies(self, claim: Claim) -> bool:
        return _differ((self.subjects[row], frozenset(claim.named.get(file, ()))) for row, file in self.pairs)

    def _tells_files_apart(self, label: Label) -> bool:
        return _differ((self.subjects[row], label.values[file]) for row, file in self.pairs if file in label.values)

    def _is_id(self, label: Label) -> bool:
        labelled = ((row, file) for row, file in self.pairs if file in label.values)
        return all(label.values[file] in PIECE.findall(self.subjects[row]) for row, file in labelled)

    def _mostly_true(self, claim: Claim) -> bool:
        """Whether the names hold several of the values, and most files agree with one of their subject's rows."""
        agreeing = {file: claim.said[row] for row, file in self.pairs if claim.agrees(row, file)}
        most = 2 * len(agreeing) > len({file for _, file in self.pairs if file in claim.named})
        return most and (len(set(agreeing.values())) > 1 or self.varies(claim.column))

    def _said(self, column: int) -> list[str]:
        cells = self.values.cells(column, range(len(self.table.rows)))
        keys = {cell: visit_key(cell or "") for cell in set(cells)}
        return [keys[cell] for cell in cells]

    def _against_label(self, column: int, label: Label) -> Claim | None:
        claim = self._beside(column, label)
        if not label.terse:
            return claim
        title = bare_name(self.table.names[column])
        cells = self.values.cells(column, range(len(self.table.rows)))
        spelt_alike = any(cell and re.match(rf"{label.key}\d", cell) for cell in cells)
        about_time = title.startswith("t") or title.endswith("zeitpunkt")
        is_weighting = set(label.values.values()) in ({"1"}, {"2"})  # every image is a T1, whatever its visit
        about_time = about_time and not is_weighting
        if not claim.comparable or not (spelt_alike or {"t": about_time, "s": title[:1] == "s"}.get(label.key, True)):
            return None
        known = not set(claim.said).isdisjoint(value for values in claim.named.values() for value in values)
        unmistakable = label.key in ("v", "time") or (spelt_alike and len(set(label.values.values())) > 1)
        if self._tells_files_apart(label) or (known and unmistakable):
            return claim
        if label.is_bare:
            return None if self._is_other_column(label, column) else replace(claim, binding=False)
        return replace(claim, binding=False) if known or label.key == "v" or spelt_alike else None

    def _is_other_column(self, label: Label, column: int) -> bool:
        """Whether the numbers are those of another column, such as the site's."""
        pairs = [(self.table.rows[row], label.values[file]) for row, file in self.pairs if file in label.values]
        others = (k for k in range(len(self.table.names)) if k != column)
        return any(all(id_key(cells[k]) == value for cells, value in pairs) for k in others)

    def _beside(self, column: int, label: Label) -> Claim:
        return self._compare(column, self._said(column), label)

    def _compare(self, column: int, said: Sequence[str], label: Label) -> Claim:
        in_table = set(said) - {""}
        words = visits.translation(set(label.values.values()), in_table)
        named = {file: (words.get(value, value),) for file, value in label.values.items()}
        in_names = {value for (value,) in named.values()}
        comparable = bool(in_table & in_names) or visits.can_differ(in_names, in_table)
        return Claim(column, said, named, comparable=comparable, of_visits=True)

    def _by_key(self, column: int, key: str | None) -> Claim:
        """For names such as `task-rest` and `dose10`, in which the column's name or the `key` precedes the value."""
        word = key or re.escape(bare_name(self.table.names[column])) or "(?!)"
        pattern = re.compile(rf"(?<![^\W\d_])(?:{word})(?:-([^\W_]+)|[_ ]?(\d+))")
        label = Label(word, visits.find_values(pattern, self.names))
        said = self._said(column)
        both = {*said, *label.values.values()} - {""}
        comparable = not set(said).isdisjoint(label.values.values()) or all(map(visits.is_count, both))
        return Claim(column, said, {file: (value,) for file, value in label.values.items()}, comparable=comparable)

    def _by_words(self, column: int) -> Claim:
        """For names that hold the cells' words as they are. Bare numbers could be anything."""
        said = self._said(column)
        cells = self.values.cells(column, range(len(said)))
        words = {cell: key for cell, key in zip(cells, said, strict=True) if cell and key and not readings(cell)}
        if not 0 < len(words) <= _MOST_CONDITIONS:
            return Claim(column, said, {})
        longest_first = sorted(words, key=lambda word: (-len(word), word))
        pattern = re.compile(r"(?<![^\W\d_])(?:" + "|".join(map(_spellings, longest_first)) + r")(?![^\W_])")
        found = [
            {words[longest_first[(match.lastindex or 1) - 1]] for match in pattern.finditer(name)}
            for name in self.names
        ]
        everywhere = set.intersection(*found)  # as `task` is in `task-rest`
        return Claim(column, said, {file: held - everywhere or held for file, held in enumerate(found) if held})


def _spellings(word: str) -> str:
    """A pattern for the word with any separators and leading zeros."""
    pieces = [rf"(?<!\d)0*{plain(piece)}" if piece.isdigit() else re.escape(piece) for piece in PIECE.findall(word)]
    return "(" + r"[-_. ]*".join(pieces) + ")"


def _differ(items: Iterable[tuple[str, Hashable]]) -> bool:
    """Whether some subject has two different values."""
    values_of = defaultdict(set)
    for subject, value in items:
        values_of[subject].add(value)
    return any(len(values) > 1 for values in values_of.values())
