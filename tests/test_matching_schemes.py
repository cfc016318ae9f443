"""Generated naming schemes and tables with decoy columns: the right pairs or a refusal, never a wrong pair."""

import random
import re
import shlex
from dataclasses import dataclass, replace

import pytest

from skpd_cli.system.errors import InputError
from tests.test_matching import pair_rows

PREFIXES = ["", "", "", "w", "wc1", "c1", "mwp1", "mwp2", "smwp1", "s8mwp1", "s6w", "m0wrp1", "rp1", "p0", "swr"]
SPELLINGS = [  # in the table, in the name
    ("{k}", "{k}"),
    ("{k}", "{k:03d}"),
    ("{k:04d}", "{k:04d}"),
    ("{k}", "sub-{k:02d}"),
    ("sub-{k:02d}", "sub-{k:02d}"),
    ("P{k:03d}", "P{k:03d}"),
    ("pt{k}", "pt{k}"),
    ("AB_INV{k}Z", "sub-ABINV{k}Z"),
    ("OAS1_{k:04d}_MR1", "OAS1_{k:04d}_MR1"),
    ("07-{k:03d}", "sub-07{k:03d}"),
]
LAYOUTS = [
    "{name}.nii",
    "{name}_T1w.nii.gz",
    "{name}_ses-{visit}_run-1.nii",
    "{name}_{date}.nii",
    "{name}_{visit}.nii",
    "site{site}/{name}_T1.nii",
    "{site}/{date}/{name}.nii",
    "{name}/{visit}/T1.nii",
]


@dataclass
class Scheme:
    files: list[str]
    columns: dict[str, list]
    right: dict[int, int]
    id_column: str


def scheme(seed):
    rng = random.Random(seed)
    n = rng.choice([15, 40, 130])
    start, spread = rng.choice([1, 1, 1, 101, 5001]), rng.choice([1, 1, 2, 20])
    subjects = sorted(rng.sample(range(start, start + spread * n), n))
    no_image, no_row = (set(rng.sample(subjects, rng.choice([0, 0, 1, n // 5]))) for _ in range(2))
    rows, imaged = [k for k in subjects if k not in no_row], [k for k in subjects if k not in no_image]
    if rng.random() < 0.5:
        rng.shuffle(rows)
    (cell, name), prefix, layout = rng.choice(SPELLINGS), rng.choice(PREFIXES), rng.choice(LAYOUTS)
    facts = {
        k: {
            "site": rng.randint(1, 4),
            "visit": rng.randint(1, 2),
            "date": f"2019-{rng.randint(1, 12):02d}-{rng.randint(1, 28):02d}",
        }
        for k in subjects
    }
    count = len(rows)
    decoys = {
        rng.choice(["", "Unnamed: 0", "index", "row", "n"]): list(range(first := rng.randint(0, 1), first + count)),
        rng.choice(["ID", "record_id", "record"]): [10 + 2 * row for row in range(count)],
        rng.choice(["ID", "entry", "accession"]): list(range(1, count + 1)),
        "ticket": rng.sample(range(1, 4 * n), count),
        rng.choice(["age", "alter"]): [rng.randint(18, 90) for _ in rows],
        rng.choice(["score", "bdi"]): [rng.randint(0, 63) for _ in rows],
        "family_id": [rng.randint(1, n // 2) for _ in rows],
        **{fact: [facts[k][fact] for k in rows] for fact in ("site", "visit", "date")},
    }
    columns = rng.sample(list(decoys.items()), rng.randint(0, len(decoys)))
    id_column = rng.choice(["participant_id", "subject", "RID", "code", "person"])
    columns.insert(rng.randint(0, len(columns)), (id_column, [cell.format(k=k) for k in rows]))
    files = [layout.format(name=prefix + name.format(k=k), **facts[k]) for k in imaged]
    return Scheme(files, dict(columns), {row: imaged.index(k) for row, k in enumerate(rows) if k in imaged}, id_column)


def outcome(case, **options):
    try:
        return pair_rows(case.files, case.columns, **options).files
    except InputError as error:
        return str(error)


@pytest.fixture(scope="module")
def outcomes():
    """(scheme, its pairs or the message of its refusal)"""
    return [(case, outcome(case)) for case in map(scheme, range(300))]


@pytest.fixture(scope="module")
def refusals(outcomes):
    return [(case, result) for case, result in outcomes if isinstance(result, str)]


def test_no_scheme_yields_a_wrong_pair(outcomes):
    for case, result in outcomes:
        if not isinstance(result, str):
            assert result == case.right, case


def test_few_schemes_are_refused(outcomes, refusals):
    assert 0 < len(refusals) <= 0.1 * len(outcomes)


def test_the_remedies_of_a_refusal_work(refusals):
    for case, message in refusals:
        assert "--image-column" in message
        for offered in re.findall(r"--id-column ('[^']*'|\w+)(?= or --|\. Otherwise)", message):
            if shlex.split(offered) == [case.id_column]:
                assert outcome(case, id_column=case.id_column) == case.right, case
        rows = range(len(case.columns[case.id_column]))
        files = [case.files[case.right[row]] if row in case.right else "" for row in rows]
        listed = replace(case, columns=case.columns | {"file": files})
        assert outcome(listed, image_column="file", id_column=case.id_column) == case.right, case


def test_naming_the_column_never_yields_a_wrong_pair():
    cases = [scheme(seed) for seed in range(300, 400)]
    results = [(case, outcome(case, id_column=case.id_column)) for case in cases]
    matched = [(case, result) for case, result in results if not isinstance(result, str)]
    assert len(matched) >= 0.9 * len(cases)
    for case, result in matched:
        assert result == case.right, case
