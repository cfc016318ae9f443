"""Choosing among claims. The best must beat every rival clearly, and be strong enough on its own."""

from collections.abc import Sequence
from dataclasses import dataclass

from skpd_cli.cohort.matching.claims import Claim
from skpd_cli.cohort.matching.columns import Column, Kind
from skpd_cli.cohort.matching.names import Trust
from skpd_cli.cohort.tables.table import is_id_name

_MARGIN = 2
_FINALISTS = 30


@dataclass(frozen=True)
class Verdict:
    best: Claim
    rivals: list[Claim]
    """Those that it does not beat."""
    weakness: str | None
    """Why it would not do even alone."""
    allies: set[int]
    """The columns that make the same pairs."""


def judge(claims: Sequence[Claim], columns: Sequence[Column], chosen: bool) -> Verdict:
    """`chosen` says that the user named the column, so that only the reading is in question."""
    claims = sorted(claims, key=lambda claim: -claim.points)[:_FINALISTS]
    for claim in claims:
        claim.confirmed = claim.kind >= Kind.SOME_ID and any(_confirms(other, claim) for other in claims)
    best = max(claims, key=lambda claim: (claim.trust > Trust.HINT, claim.points))
    same = [claim for claim in claims if claim.pairs == best.pairs and claim.trust >= best.trust]
    allies = {claim.column.index for claim in claims if claim.agrees(best)}
    rivals = [claim for claim in claims if _stands_against(claim, best)]
    rivals = [claim for k, claim in enumerate(rivals) if all(claim.pairs != other.pairs for other in rivals[:k])]
    others = [column for column in columns if column.index not in allies]
    weakness = _doubtful_reading(best) or (None if chosen or best.proven else _weak_column(best, others))
    named = min(same, key=lambda claim: (not is_id_name(claim.column.name), claim is not best))
    return Verdict(named, rivals, weakness, allies)


def _confirms(witness: Claim, claim: Claim) -> bool:
    independent = witness.column.index != claim.column.index and witness.reading.place != claim.reading.place
    return independent and witness.evident and witness.size >= 3 and witness.agrees(claim)


def _stands_against(rival: Claim, best: Claim) -> bool:
    if rival.pairs == best.pairs:
        return False
    if rival.pairs < best.pairs and (best.column.counts_from is None or best.proven):
        return False
    if rival.reading.place != best.reading.place and rival.agrees(best):
        return False
    if rival.column.index == best.column.index:
        return _other_reading_stands(rival, best)
    return _other_column_stands(rival, best)


def _other_reading_stands(rival: Claim, best: Claim) -> bool:
    if best.proven != rival.proven:
        return rival.proven or rival.size >= 4 * best.size
    if rival.trust < best.trust:
        return rival.size > best.size and rival.images_over < best.images_over
    if rival.crowded and not best.crowded:
        return rival.size >= 0.9 * best.size
    if best.perfect and rival.both_over and best.reading.place[:2] == rival.reading.place[:2]:
        return False
    # p101 to p160 are as likely patients 101 to 160 as the grey matter of 01 to 60
    digits_cut = best.reading.place.cut and not rival.reading.place.cut and best.trust == rival.trust
    return 2 * rival.size > best.size or (digits_cut and not best.proven)


def _other_column_stands(rival: Claim, best: Claim) -> bool:
    if rival.reading.trust == Trust.HINT and not rival.proven and rival.size <= best.size:
        return False
    if best.points - rival.points < _MARGIN:
        return True
    if rival.kind == Kind.MEASURE or (best.proven and not rival.proven):
        return False
    if rival.kind == Kind.INDEX and best.kind == Kind.SUBJECT_ID:
        return False
    if best.both_over and not best.proven and 2 * rival.size >= best.size:
        return True
    # Where both fit equally, the names of the columns decide only if they are far apart.
    close = rival.kind >= min(best.kind - 1, Kind.SOME_ID) and rival.kind > Kind.INDEX
    return close and rival.size >= best.size and not rival.repeats and rival.perfect >= best.perfect


def _doubtful_reading(best: Claim) -> str | None:
    if best.trust == Trust.HINT:
        return "only if a part of each name or ID is ignored"
    if best.trust == Trust.UNLIKELY and not (best.proven or best.perfect):
        return "only by a number that seems to be something else than the ID"
    return None


def _weak_column(best: Claim, others: Sequence[Column]) -> str | None:
    """For a column whose matches could be a coincidence."""
    column = best.column
    if best.kind == Kind.MEASURE and not best.perfect:
        return "but seems to hold a measure, a date or a group"
    if not is_id_name(column.name) and not column.labelled:
        usual = [other for other in others if is_id_name(other.name)]
        close_fit = column.counts_from is None and not best.images_over and best.ids_over <= best.size
        if usual and not close_fit and (best.kind < Kind.SOME_ID or column.counts_from is not None or best.both_over):
            return f"but perhaps by chance, and {usual[0].title} matches otherwise or not at all"
        named = [other for other in others if other.kind >= Kind.SOME_ID and not other.repeats]
        if best.kind == Kind.INDEX and (named or (column.automatic and not best.perfect and best.chance > 0.01)):
            return "but may only number the rows"
    alone = all(other.repeats or other.automatic or other.kind == Kind.MEASURE for other in others)
    if best.kind < Kind.SOME_ID and best.size < min(5, best.ids_over) and not alone:
        return "but too few to rule out chance"
    if not best.both_over:
        return None
    numbers = best.names.numbers[best.reading.place]
    if column.counts_from is not None and 1 - column.counts_from == min(numbers, default=-1):
        off_by_one = best.images_over == best.ids_over == 1 and len(numbers) == max(numbers) - min(numbers) + 1
        if off_by_one:
            return "but one of the two counts from 0 and the other from 1"
    over = min(best.images_over, best.ids_over)
    tolerated = {Kind.SUBJECT_ID: best.size, Kind.SOME_ID: best.size / 2}.get(best.kind)
    if tolerated is None and best.chance > 0.001:
        return "but leaves both rows and images over, as unrelated numbers would"
    if tolerated is not None and over > max(tolerated, 3) and best.chance > 0.05:
        return "but no more of them than unrelated numbers would"
    return None
