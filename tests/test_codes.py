"""Codes for missing never pass in silence, and honest data raise no alarm."""

from pathlib import Path

import numpy as np
import pytest

from skpd_cli.cohort.tables.codes import Evidence, find_codes, find_outliers
from skpd_cli.cohort.tables.table import read_table
from skpd_cli.cohort.tables.values import Rules, Values
from skpd_cli.cohort.tables.variables import read_outcome
from tests.helpers import read_json, refused, skpd, write_csv

HONEST = {
    "ages to 99": lambda rng, n: rng.integers(18, 100, n),
    "old ages": lambda rng, n: rng.normal(80, 9, n).round().clip(50, 99),
    "adult ages": lambda rng, n: rng.normal(62, 13, n).round().clip(18, 99),
    "percentages": lambda rng, n: (100 * rng.beta(6, 1, n)).round(),
    "percentages at the ceiling": lambda rng, n: 100 - rng.poisson(1.5, n),
    "low percentages": lambda rng, n: (100 * rng.beta(0.5, 1.5, n)).round(),
    "percentiles": lambda rng, n: (100 * rng.beta(1, 0.7, n)).round().clip(1, 99),
    "IQ": lambda rng, n: rng.normal(100, 15, n).round(),
    "weights": lambda rng, n: rng.lognormal(4.3, 0.18, n).round(),
    "z-scores": lambda rng, n: rng.normal(0, 1, n).round(rng.integers(0, 4)),
    "differences": lambda rng, n: rng.normal(0, rng.choice([2, 4, 40]), n).round(),
    "gains": lambda rng, n: rng.normal(3, 4, n).round(),
    "-1 and +1": lambda rng, n: rng.choice([-1, 1], n, p=[0.2, 0.8]),
    "-3 to 3": lambda rng, n: rng.integers(-3, 4, n),
    "1 to 9": lambda rng, n: rng.normal(5, 2, n).round().clip(1, 9),
    "0 to 10": lambda rng, n: rng.integers(0, 11, n),
    "0 or 1": lambda rng, n: rng.random(n) < 0.2,
    "times": lambda rng, n: rng.lognormal(rng.uniform(3, 6.5), 0.5, n).round(),
    "volumes": lambda rng, n: rng.lognormal(2, 1.5, n).round(2),
    "counts": lambda rng, n: rng.poisson(rng.uniform(0.5, 8), n),
    "long-tailed counts": lambda rng, n: rng.negative_binomial(0.7, rng.uniform(0.03, 0.5), n),
    "a floor at 0": lambda rng, n: rng.normal(2, 8, n).round().clip(0),
    "zeros and amounts": lambda rng, n: (rng.random(n) < 0.6) * rng.gamma(1.5, 12, n).round(1),
}
SCALES = {
    "0/1": lambda rng, n: rng.integers(0, 2, n),
    "0 to 5": lambda rng, n: rng.normal(3, 1.5, n).round().clip(0, 5),
    "1 to 5": lambda rng, n: rng.integers(1, 6, n),
    "symptoms": lambda rng, n: rng.negative_binomial(1.2, 0.17, n).clip(0, 35),
    "MMSE": lambda rng, n: (30 - rng.negative_binomial(2, 0.35, n)).clip(0),
    "ages": lambda rng, n: rng.uniform(20, 65, n).round(1),
    "IQ": lambda rng, n: rng.normal(100, 15, n).round(),
    "z-scores": lambda rng, n: rng.normal(0, 1, n).round(2),
}
SHORT = ["0/1", "0 to 5", "1 to 5"]
POSITIVE = [name for name in SCALES if name != "z-scores"]
CODED = [
    *((scale, codes) for scale in SCALES for codes in ([-9999], [-999], [999], [9999], [-99], [-9999, 999, 998])),
    *((scale, codes) for scale in [*SHORT, "symptoms", "MMSE", "ages", "z-scores"] for codes in ([99], [97, 98, 99])),
    *((scale, codes) for scale in [*SHORT, "MMSE"] for codes in ([88], [77, 88, 99], [-9, 99])),
    *((scale, codes) for scale in POSITIVE for codes in ([-1], [-9], [-7, -8, -9])),
    *((scale, [9]) for scale in SHORT),
]


def alarms(numbers):
    """(values that stop the run, all values named)"""
    codes = find_codes(numbers)
    stopping = {code for code, evidence in codes.items() if evidence == Evidence.STRONG}
    return stopping, {*codes, *find_outliers(numbers[~np.isin(numbers, list(codes))])}


def coded(rng, scale, codes, n, share):
    numbers = SCALES[scale](rng, n).astype(float)
    count = max(len(codes), round(share * n))
    numbers[:count] = np.resize(codes, count)
    return numbers


def test_honest_data_raise_no_alarm():
    rng = np.random.default_rng(0)
    results = [
        alarms(draw(rng, n).astype(float)) for draw in HONEST.values() for n in (12, 30, 100, 1000) for _ in range(10)
    ]
    assert not any(stopping for stopping, _ in results)
    assert sum(bool(named) for _, named in results) <= 0.005 * len(results)


@pytest.mark.parametrize("share", [0.02, 0.1, 0.35, 0.7])
def test_codes_never_pass_in_silence(share):
    rng = np.random.default_rng(1)
    for scale, codes in CODED:
        stopping, named = alarms(coded(rng, scale, codes, 150, share))
        assert named >= set(codes) >= stopping, (scale, codes)
        assert stopping >= {code for code in codes if abs(code) > 99}, (scale, codes)


@pytest.mark.parametrize(("code", "centre", "spread"), [(99, 100, 15), (999, 900, 300)])
def test_a_code_heaped_within_the_range_is_named(code, centre, spread):
    numbers = np.random.default_rng(0).normal(centre, spread, 120).round()
    numbers[:25] = code
    assert alarms(numbers)[1] == {code}


def test_a_slip_far_from_the_rest_is_named_but_stops_nothing():
    assert alarms(np.append(np.random.default_rng(0).normal(170, 9, 60).round(), 1750)) == (set(), {1750})


@pytest.mark.parametrize(("name", "warned"), [("errors", True), ("change", False)])
def test_a_small_negative_gets_a_warning_unless_the_name_explains_it(name, warned, caplog):
    Path("t.csv").write_text(f"{name}\n-1\n" + "0\n1\n" * 20)
    read_outcome(Values(read_table(Path("t.csv")), Rules()), 0, range(41))
    assert (f"may be a code for missing: if so, add --missing {name}:-1" in caplog.text) == warned


def test_the_offered_options_work_and_real_changes_no_result(study):
    rows = [row | {"age": -9999} if k % 3 == 0 else row for k, row in enumerate(study.rows[:30])]
    arguments = ["preprocess", "--images", study.folder, "--outcome", write_csv("score.csv", rows)]
    arguments += ["--covariates", "age", "--shape", "native"]
    message = refused(*arguments)
    assert "line 2: column 'age' holds -9999 (10×)" in message
    assert "--missing age:-9999" in message
    assert "--real age:-9999" in message
    assert skpd(*arguments, "--missing", "age:-9999", "--out", "less").stdout.startswith("20 subjects")
    notices = skpd(*arguments, "--real", "age:-9999").stderr
    assert "-9999" not in notices
    assert "sub-001 = sub-001_T1w.nii.gz" in notices
    first = read_json("skpd_out/cohort/cohort.json")
    assert first["rules"]["real"] == ["age:-9999"]
    assert first["n_subjects"] == 30
    skpd(*arguments, "--real", "-9999", "--real", "99")
    assert read_json("skpd_out/cohort/cohort.json")["fingerprint"] == first["fingerprint"]


def test_predict_knows_a_code_in_a_single_row(study, fitted):
    table = write_csv("new.csv", [study.rows[0] | {"age": 999}])
    arguments = ["predict", "--images", study.paths[0], "--table", table, "--out", fitted]
    assert "--missing age:999" in refused(*arguments)
    assert "sub-001 = sub-001_T1w.nii.gz" in skpd(*arguments, "--real", "999").stderr


@pytest.mark.parametrize("name", ["soop/participants.tsv", "ixi/participants.csv"])
def test_real_studies_raise_no_alarm(shared_data, name, caplog):
    table = read_table(Path(shared_data, name))
    values = Values(table, Rules(missing=["89+"]))
    for column in range(1, len(table.names)):
        cells = values.cells(column, range(len(table.rows)))
        read_outcome(values, column, [row for row, cell in enumerate(cells) if cell is not None])
    assert not caplog.records


@pytest.mark.parametrize("code", [-1, -2, -4, -9])
def test_one_negative_among_capped_times_is_named(code):
    rng = np.random.default_rng(0)
    named = [
        code in find_codes(np.append(np.exp(rng.normal(4.7, 0.6, 80)).clip(max=300).round(), code)) for _ in range(50)
    ]
    assert np.mean(named) >= 0.95
