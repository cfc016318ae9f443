"""The rule: take the pairing with the most evidence, if it is no coincidence and clearly beats its rivals."""

from collections.abc import Sequence
from dataclasses import dataclass

from skpd_cli.cohort.matching.columns import Column, ColumnContent
from skpd_cli.cohort.matching.evidence import FEWEST_TO_PROVE, TrialPairing
from skpd_cli.cohort.matching.places import Trust
from skpd_cli.cohort.tables.table import is_id_name

_FINALISTS = 30  # they are compared two by two, which takes time
_MARGIN = 2  # the points by which one column must lead another
_OVERWHELMING = 4  # so many times the matches stand even against a proven pairing
_CROWDED = 1.25  # files to a key, from which the keys may be sites or sessions
_NEARLY_AS_MANY = 0.9  # the share of the best's matches that such a rival needs
_FEW_MATCHES = 5  # any column of small numbers finds fewer than this somewhere
_FEW_OVER = 3  # even a small study may lack so many rows and as many images
# The largest `chance` that passes. The less a column looks like IDs, the better it must fit.
_LEVEL_FOR_IDS = 0.05
_LEVEL_FOR_ROW_NUMBERS = 0.01
_LEVEL_FOR_OTHERS = 0.001


@dataclass(frozen=True)
class Judgement:
    best: TrialPairing
    rivals: list[TrialPairing]  # those that it does not clearly beat
    weakness: str | None  # why it would not do even without a rival
    allies: set[int]  # the columns that make the same pairs


def judge(trials: Sequence[TrialPairing], columns: Sequence[Column], chosen: bool) -> Judgement:
    """`chosen` says that the user named the column, so that only the place is in question."""
    trials = sorted(trials, key=lambda trial: -trial.points)[:_FINALISTS]
    for trial in trials:
        trial.confirmed = trial.like_id and any(_confirms(witness, trial) for witness in trials)
    best = max(trials, key=lambda trial: (trial.trust > Trust.HINT, trial.points))
    allies = {trial.column.index for trial in trials if trial.agrees(best)}
    rivals: list[TrialPairing] = []
    for trial in trials:
        if _differs(trial, best) and all(trial.pairs != rival.pairs for rival in rivals):
            beats = _beats_other_place if trial.column.index == best.column.index else _beats_other_column
            if not beats(best, trial):
                rivals.append(trial)
    weakness = _doubtful_place(best)
    if not (weakness or chosen or best.proven):
        weakness = _doubtful_column(best, [column for column in columns if column.index not in allies])
        weakness = weakness or _doubtful_fit(best)
    # Of columns that make just the same pairs, the one that is named like IDs labels the subjects.
    same = [trial for trial in trials if trial.pairs == best.pairs and trial.trust >= best.trust]
    named = min(same, key=lambda trial: (not is_id_name(trial.column.name), trial is not best))
    return Judgement(named, rivals, weakness, allies)


def _confirms(witness: TrialPairing, trial: TrialPairing) -> bool:
    independent = witness.column.index != trial.column.index and witness.reading.place != trial.reading.place
    return independent and witness.evident and witness.size >= FEWEST_TO_PROVE and witness.agrees(trial)


def _differs(trial: TrialPairing, best: TrialPairing) -> bool:
    """A part of the best's pairs is no rival, unless the rest may come from merely counting the rows."""
    if trial.pairs == best.pairs or (trial.pairs < best.pairs and (best.column.counts_from is None or best.proven)):
        return False
    return trial.reading.place == best.reading.place or not trial.agrees(best)


def _beats_other_place(best: TrialPairing, rival: TrialPairing) -> bool:
    """For two readings of one column. Proof decides, then trust in the place, then the number of matches."""
    place = best.reading.place
    other_place = rival.reading.place
    if best.proven != rival.proven:
        return best.proven and rival.size < _OVERWHELMING * best.size
    if rival.trust < best.trust:
        return rival.size <= best.size or rival.images_over >= best.images_over
    if len(rival.reading.found) >= _CROWDED * rival.size and len(best.reading.found) < _CROWDED * best.size:
        return rival.size < _NEARLY_AS_MANY * best.size
    if best.perfect and rival.both_over and (place.depth, place.token) == (other_place.depth, other_place.token):
        return True
    if place.cut and not other_place.cut and best.trust == rival.trust and not best.proven:
        return False  # p101 to p160 are as likely patients 101 to 160 as the grey matter of 01 to 60
    return best.size >= 2 * rival.size


def _beats_other_column(best: TrialPairing, rival: TrialPairing) -> bool:
    """It takes a lead in points, and a reason besides: proof, a better fit, or a far likelier column."""
    if rival.reading.trust == Trust.HINT and not rival.proven and rival.size <= best.size:
        return True
    if best.points - rival.points < _MARGIN:
        return False
    if rival.content == ColumnContent.MEASURE or (best.proven and not rival.proven):
        return True
    if rival.content == ColumnContent.ROW_NUMBER and best.content == ColumnContent.SUBJECT_ID:
        return True
    if best.both_over and not best.proven and 2 * rival.size >= best.size:
        return False
    fits_better = best.size > rival.size or rival.repeats or (best.perfect and not rival.perfect)
    far_likelier = rival.content <= ColumnContent.ROW_NUMBER or (not rival.like_id and best.content > rival.content + 1)
    return fits_better or far_likelier


def _doubtful_place(best: TrialPairing) -> str | None:
    if best.trust == Trust.HINT:
        return "only if a part of each name or ID is ignored"
    if best.trust == Trust.UNLIKELY and not (best.proven or best.perfect):
        return "only by a number that seems to be something else than the ID"
    return None


def _doubtful_column(best: TrialPairing, others: Sequence[Column]) -> str | None:
    """Why the column may hold something else than IDs, given the `others`, which do not make its pairs."""
    column = best.column
    if best.content == ColumnContent.MEASURE and not best.perfect:
        return "but seems to hold a measure, a date or a group"
    if not is_id_name(column.name) and not column.labelled:
        usual = [other for other in others if is_id_name(other.name)]
        close_fit = not best.images_over and best.ids_over <= best.size
        convincing = column.counts_from is None and (close_fit or (best.like_id and not best.both_over))
        if usual and not convincing:
            return f"but perhaps by chance, and {usual[0].title} matches otherwise or not at all"
        ids_elsewhere = any(other.content >= ColumnContent.SOME_ID and not other.repeats for other in others)
        loose_fit = column.automatic and not best.perfect and best.chance > _LEVEL_FOR_ROW_NUMBERS
        if best.content == ColumnContent.ROW_NUMBER and (ids_elsewhere or loose_fit):
            return "but may only number the rows"
    alone = all(other.repeats or other.automatic or other.content == ColumnContent.MEASURE for other in others)
    if not best.like_id and best.size < min(_FEW_MATCHES, best.ids_over) and not alone:
        return "but too few to rule out chance"
    return None


def _doubtful_fit(best: TrialPairing) -> str | None:
    """A study often lacks some images or some rows. Unrelated numbers leave both over."""
    if not best.both_over:
        return None
    numbers = best.reading.numbers
    unbroken = bool(numbers) and len(numbers) == max(numbers) - min(numbers) + 1
    if unbroken and {best.column.counts_from, min(numbers)} == {0, 1} and best.images_over == best.ids_over == 1:
        return "but one of the two counts from 0 and the other from 1"
    if not best.like_id and best.chance > _LEVEL_FOR_OTHERS:
        return "but leaves both rows and images over, as unrelated numbers would"
    tolerated = max(_FEW_OVER, best.size if best.content == ColumnContent.SUBJECT_ID else best.size / 2)
    if min(best.images_over, best.ids_over) > tolerated and best.chance > _LEVEL_FOR_IDS:
        return "but no more of them than unrelated numbers would"
    return None
