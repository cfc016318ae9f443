"""The answers to `--named` and `--by` and those of `skpd power`, in words."""

from collections.abc import Sequence
from textwrap import shorten

from skpd_cli.run.questions import Answers, DifferenceRow, NamedRow
from skpd_cli.run.records.power import PowerRecord, PowerRow
from skpd_cli.system.errors import plural, some

_MOST_NAMES = 4
_USUAL_POWER = 0.8


def leading_signals(answers: Answers, most: int) -> list[NamedRow]:
    """All the members of sets, and then the others by falling |t|, up to `most`."""
    members = [row for rows in answers.sets for row in rows]
    by_size = sorted(
        zip(answers.named, answers.fit.named or (), strict=True), key=lambda pair: -(pair[1].statistic or 0)
    )
    return [*members, *(row for row, _ in by_size if row.set is None)][: max(most, len(members))]


def leading_differences(answers: Answers) -> list[DifferenceRow]:
    """The rows of the regions, of the leading signals, and of whatever differs."""
    names = {row.name for row in leading_signals(answers, _MOST_NAMES)}
    return [
        row
        for rows in answers.differences
        for row in rows
        if isinstance(row.region, int) or row.region in names or answers.passes(row.p_difference)
    ]


def singled_out(answers: Answers) -> list[list[NamedRow]]:
    """The sets that are specific."""
    return [rows for rows in answers.sets if answers.passes(rows[0].p_set)]


def named_sentences(answers: Answers) -> str:
    """Empty until they have been tested."""
    if not answers.named or answers.tests is None:
        return ""
    outcome = answers.fit.outcome
    tested = [row for row in answers.named if row.p_fwe is not None]
    related = [row.name for row in tested if answers.passes(row.p_fwe)]
    sets = singled_out(answers)
    if len(tested) == 1:
        first = f"On its own, the named signal {_quoted(tested[0].name)} "
        first += f"goes with {outcome}." if related else f"shows no tie to {outcome}."
    else:
        first = f"Of the {len(tested)} named signals, {len(related) or 'none'} {'go' if len(related) > 1 else 'goes'} "
        first += f"with {outcome} on {'their' if len(related) > 1 else 'its'} own"
        first += f": {_listed(related)}." if 0 < len(related) <= _MOST_NAMES else "."
    if sets or not related or tested[0].chance is None:
        return " ".join([first, *map(_set_sentence, sets)])
    if len(related) == 1:
        return f"{first} It is not shown to add to the rest of the image, so it may only stand in for another place."
    return f"{first} None is shown to add to the rest of the image, so they may only stand in for other places."


def _set_sentence(rows: Sequence[NamedRow]) -> str:
    if len(rows) == 1:
        return f"The signal {_quoted(rows[0].name)} adds to the rest of the image."
    chances = "; ".join(f"{_quoted(row.name)} {row.chance:.2f}" for row in rows)
    return (
        f"One of {len(rows)} signals adds to the rest of the image, and this cohort cannot tell for sure which "
        f"(chances: {chances})."
    )


def difference_sentence(answers: Answers) -> str:
    by = answers.by
    compared = [rows[0] for rows in answers.differences if sum(row.effect is not None for row in rows) > 1]
    if not compared:
        return f"There is no region or named signal whose effects can be compared between the levels of {by}."
    if answers.tests is None:
        return f"Whether the effects differ by {by} has not been tested yet."
    differing = [signal_title(row.region) for row in compared if answers.passes(row.p_difference)]
    if differing:
        return f"The effect differs by {by} for {some(differing, 6)}."
    return (
        f"This cohort gives no evidence that any effect differs by {by}. An effect that is clear in one level and not "
        "in another is no such evidence."
    )


def signal_title(region: int | str) -> str:
    return f"region {region}" if isinstance(region, int) else _quoted(region)


def signal_caption(row: NamedRow) -> str:
    text = shorten(row.name, 50) + ("" if row.chance is None else f": chance {row.chance:.2f}")
    return text if row.set is None else f"{text}, in set {row.set}"


def power_sentence(power: PowerRecord | None) -> str:
    """Of the largest cohort that was tried: the weakest effect that is usually found, or else the strongest."""
    if power is None or not power.rows:
        return ""
    rows = [row for row in power.rows if row.n == max(each.n for each in power.rows)]
    radius = min((row.radius for row in rows), key=lambda radius: abs(radius - 12))
    rows = sorted((row for row in rows if row.radius == radius), key=lambda row: row.r2)
    enough = next((k for k, row in enumerate(rows) if row.found >= _USUAL_POWER), len(rows) - 1)
    where = "these images" if rows[0].n == power.n_subjects else f"{rows[0].n:,} of these images"
    text = (
        f"Planted in {where}, a region of {radius:g} {power.unit} radius that explains {rows[enough].r2:.0%} of the "
        f"variance was found {_share(rows[enough])}"
    )
    if enough:
        text += f", and one that explains {rows[enough - 1].r2:.0%} {_share(rows[enough - 1])}"
    return f"{text}. That holds only where the images vary enough."


def _share(row: PowerRow) -> str:
    return f"in {row.found:.0%} of {plural(row.runs, 'run')}"


def _quoted(name: str) -> str:
    return f"'{name}'"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(_quoted, names))
