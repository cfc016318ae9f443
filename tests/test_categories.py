"""Codes that would be taken for amounts, categories in several spellings, and values on a subject's other rows."""

import numpy as np
import pytest

from skpd_cli.cohort.tables.categories import coded_covariate, coded_outcome, spellings
from skpd_cli.system.errors import InputError
from tests.helpers import planted, skpd, write_stack
from tests.named_studies import study_of
from tests.test_codes import HONEST

N = 120
FILES = [f"sub-{k}.nii" for k in range(N)]


def notes(**columns):
    rows = [{"id": f"sub-{k}"} | {name: values[k] for name, values in columns.items()} for k in range(N)]
    outcome, *covariates = columns
    return " ".join(study_of(FILES, rows, column=outcome, covariates=covariates).notes)


@pytest.mark.parametrize("name", ["site", "Race", "scanner_id", "siteID", "handedness"])
def test_a_covariate_that_is_named_like_categories(name):
    score = np.random.default_rng(0).normal(size=N).round(2)
    assert f"--categorical {name}" in notes(score=score, **{name: np.arange(N) % 4 + 1})
    assert not notes(score=score, **{name: np.arange(N) % 2})


@pytest.mark.parametrize("count", [3, 7, 20])
def test_a_covariate_between_whose_values_the_outcome_jumps(count):
    rng = np.random.default_rng(count)
    codes = np.arange(N) % count
    noise = rng.normal(size=N)
    assert "--categorical standort" in notes(score=(noise + 2 * (codes % 2)).round(2), standort=codes)
    assert not notes(score=(noise + codes).round(2), years=codes)


def test_whole_numbers_with_a_smooth_effect_seldom_warn():
    rng = np.random.default_rng(0)
    alarms = []
    for draw in HONEST.values():
        for n in (30, 100, 1000) * 3:
            x = draw(rng, n).astype(float)
            y = np.exp(np.argsort(np.argsort(x + rng.random(n))) / n + rng.normal(size=n))
            alarms.append(bool(coded_covariate("x", x, y, np.empty((n, 0)))))
    assert np.mean(alarms) <= 0.01


@pytest.mark.parametrize(
    ("name", "count", "warned"),
    [("y", 3, True), ("diagnosis", 3, True), ("DX_bl", 5, True), ("rankin", 6, False), ("grade", 3, False)],
)
def test_groups_as_the_outcome(name, count, warned):
    assert bool(coded_outcome(name, np.arange(N) % count + 1.0)) == warned


def test_only_a_line_through_the_codes_is_warned_of():
    arguments = ["fit", *write_stack(planted(np.zeros((8, 8)), n=60)[0], np.arange(60) % 3), "--block", 4, "--cv", 0]
    assert "straight line" in skpd(*arguments).stderr
    for remedy in (["--family", "ordinal"], ["--real", "y:0"]):
        assert "warning" not in skpd(*arguments, *remedy, "--force").stderr


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("male", "m"),
        ("york", "york."),
        ("st mary", "st. mary"),
        ("zürich", "zurich"),
        ("site1", "site 01"),
        ("siemens", "seimens"),
        ("control", "con"),
        ("philips", "phillips"),
    ],
)
def test_two_spellings_are_named_with_their_recoding(usual, other):
    assert f"x:{other}={usual}" in spellings("x", [usual] * 20 + ["rest"] * 9 + [other] * 2)


@pytest.mark.parametrize(
    "levels",
    [
        "male,female",
        "a,b,ab,o",
        "a+,a-",
        "site a,site b",
        "site1,site10,site2",
        "ad,adhd",
        "<5,>5",
        "1-2,12",
        "prisma,prisma fit",
        "e3/e3,e3/e4",
        "smci,pmci",
        "sitea,siteb",
    ],
)
def test_different_categories_pass(levels):
    first, *others = levels.split(",")
    assert spellings("x", [first] * 20 + others * 9) is None


def long_table(*events):
    return [
        {"record": k, "redcap_event_name": event, "age": "", "sex": "", "score": ""}
        | {name: value(k) for name, value in cells.items()}
        for k in range(N)
        for event, cells in events
    ]


def test_what_was_asked_once_serves_the_visit():
    enrolment = "enrolment", {"age": lambda k: 30 + k / 4, "sex": lambda k: "FM"[k % 2]}
    scored = {"score": lambda k: k % 17 + k / 50}
    rows = long_table(enrolment, ("one", scored), ("two", scored))
    study = study_of(FILES, rows, covariates=["age"], where=["redcap_event_name=two", "sex=F"])
    assert study.covariate_columns[:, 0].tolist() == [30 + k / 4 for k in range(0, N, 2)]
    assert not study.notes


def test_a_value_that_changes_is_taken_from_no_other_visit():
    scored = {"score": lambda k: k % 17 + k / 50}
    rows = long_table(("one", {"age": lambda k: 30 + k}), ("two", {"age": lambda k: 31 + k}), ("three", scored))
    with pytest.raises(InputError, match="Too few subjects"):
        study_of(FILES, rows, covariates=["age"], where=["redcap_event_name=three"])
    rows = long_table(("one", {"age": lambda k: 30 + k}), ("two", scored | {"age": lambda k: 31 + k if k % 2 else ""}))
    assert len(study_of(FILES, rows, covariates=["age"], where=["redcap_event_name=two"]).ids) == N / 2
