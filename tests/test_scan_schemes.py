"""Generated studies of subjects, visits, kinds and layouts: the right scans, a warning or a refusal.

`python -m tests.test_scan_schemes FIRST LAST` counts the outcomes for those seeds.
"""

import logging
import random
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from skpd_cli.system.errors import InputError
from tests.named_studies import study_of

IDS = [  # in the table, in the name
    ("{}", "sub-{:02d}"),
    ("sub-{:03d}", "sub-{:03d}"),
    ("{}", "{:03d}"),
    ("P{:03d}", "P{:03d}"),
    ("AB_{:04d}", "sub-AB{:04d}"),
    ("s{}", "s{}"),
]
VISITS = [  # the column, its values, and the names'
    ("session_id", ["ses-1", "ses-2", "ses-3"], ["ses-1", "ses-2", "ses-3"]),
    ("session", [1, 2, 3], ["ses-01", "ses-02", "ses-03"]),
    ("visit", [1, 2, 3], ["ses-1", "ses-2", "ses-3"]),
    ("Visit", ["V1", "V2", "V3"], ["v1", "v2", "v3"]),
    ("visit_no", [1.0, 2.0, 3.0], ["visit1", "visit2", "visit3"]),
    ("visit", [1, 2, 3], ["V1", "V2", "V3"]),
    ("timepoint", [0, 1, 2], ["tp0", "tp1", "tp2"]),
    ("time_point", ["T0", "T1", "T2"], ["t0", "t1", "t2"]),
    ("time", ["pre", "post", "followup"], ["pre", "post", "followup"]),
    ("visit", ["Baseline", "Follow-up"], ["ses-baseline", "ses-followup"]),
    ("visit", ["baseline", "followup"], ["ses-1", "ses-2"]),
    ("VISCODE", ["bl", "m06", "m12"], ["ses-M00", "ses-M06", "ses-M12"]),
    ("month", [0, 6, 12], ["month0", "month6", "month12"]),
    ("wave", [1, 2, 3], ["wave_1", "wave_2", "wave_3"]),
    ("eventname", ["baseline_year_1", "2_year_follow_up"], ["ses-baselineYear1", "ses-2YearFollowUp"]),
    ("drug", ["placebo", "ketamine"], ["ses-placebo", "ses-ketamine"]),
    ("condition", ["rest", "faces", "houses"], ["task-rest", "task-faces", "task-houses"]),
    ("visit", [1, 2, 3], ["1", "2", "3"]),
]
KINDS = [  # the usual one, another
    ("{}_T1w", "{}_T2w"),
    ("{}_T1", "{}_FLAIR"),
    ("{}_stat-effect_statmap", "{}_stat-z_statmap"),
    ("{}_space-MNI152_label-GM_probseg", "{}_space-MNI152_label-WM_probseg"),
    ("{}_space-MNI152_lesion", "{}_space-T1w_lesion"),
    ("mwp1{}", "mwp2{}"),
    ("smwp1{}", "mwp1{}"),
    ("{}/con_0001", "{}/spmT_0001"),
    ("{}/con_0001", "{}/con_0002"),
    ("{}.feat/stats/cope1", "{}.feat/stats/zstat1"),
    ("{}_FA", "{}_MD"),
]
LAYOUTS = [  # the folders, and the start of the name
    ("", "{id}_{visit}"),
    ("", "{id}_{visit}_run-{run}"),
    ("{id}/{visit}/anat/", "{id}_{visit}"),
    ("{visit}/", "{id}"),
    ("{id}/{visit}/", "{id}"),
    ("site{site}/", "{id}_{visit}"),
]


@dataclass
class Scheme:
    files: dict[str, tuple[int, int, bool]]  # name -> subject, visit, and whether it is of the other kind
    rows: list[dict]
    scan_of: dict[float, tuple[int, int]]  # for the score of each row that is asked for
    roles: dict
    sound: bool


def scheme(seed):
    rng = random.Random(seed)
    start = rng.choice([1, 1, 101, 5001])
    subjects = range(start, start + rng.choice([24, 40, 70]))
    (cell, spelt), (column, said, named), kinds, (folder, stem) = map(rng.choice, (IDS, VISITS, KINDS, LAYOUTS))
    visits = range(rng.randint(2, len(said)))
    asked = rng.choice(visits)
    design = rng.choice(["where", "where", "one visit", "groups", "paired"])
    if column == "drug" and design == "one visit":  # nothing would tell that a column of one word is of visits
        column = "visit"
    several = design in ("groups", "paired")
    given = "all" if several else rng.choice(["all", "all", "asked", "some of another", "another"])
    flaw = rng.choice([None] * 6 + ["kinds", "numbering"])
    if flaw == "numbering" and said[0] == 1 and given == "all" and design != "one visit":
        said = [0, 1, 2]
    elif flaw == "numbering":
        flaw = None
    no_file, no_row = rng.choice([0, 0.1, 0.2]), rng.choice([0, 0.1])
    id_column = rng.choice(["participant_id", "id", "subject"])
    files, rows, scan_of = {}, [], {}
    for k in subjects:
        other = (asked + 1) % len(visits)
        one = other if given == "another" or (given == "some of another" and k % 4 == 0) else asked
        for visit in visits:
            if (given == "all" or visit == one) and rng.random() >= no_file:
                odd = flaw == "kinds" and k % 5 == 0
                facts = {"id": spelt.format(k), "visit": named[visit], "run": rng.randint(1, 2), "site": k % 3}
                files[folder.format(**facts) + kinds[odd].format(stem.format(**facts)) + ".nii.gz"] = k, visit, odd
            if (design != "one visit" or visit == asked) and rng.random() >= no_row:
                score = round(rng.gauss(0, 1), 9)
                rows.append(
                    {id_column: cell.format(k), column: said[visit], "age": rng.randint(20, 80), "score": score}
                )
                if several or visit == asked:
                    scan_of[score] = k, visit
    rng.shuffle(rows)
    roles = {design: id_column} if several else {"where": [f"{column}={said[asked]}"] * (design == "where")}
    usable = Counter(k for k, visit, _ in files.values() if (k, visit) in scan_of.values())
    enough = sum(scans > (design == "paired") for scans in usable.values()) >= 10
    return Scheme(files, rows, scan_of, roles, enough and flaw is None)


def outcome(case):
    try:
        study = study_of(case.files, case.rows, **case.roles)
    except InputError:
        return "refused"
    scans = [case.files[str(Path(file).relative_to(Path("img").absolute()))] for file in study.files]
    right = [scan[:2] for scan in scans] == [case.scan_of.get(score) for score in study.y.tolist()]
    if study.notes:
        return "warned"
    if not right or len({odd for _, _, odd in scans}) > 1:
        return "wrong in silence"
    usable = {scan[:2] for scan in case.files.values()} & set(case.scan_of.values())
    return "right" if study.paired or len(scans) == len(usable) else "lost scans"


def tally(seeds):
    return Counter((case.sound, outcome(case)) for case in map(scheme, seeds))


def test_no_wrong_scan_in_silence_and_few_sound_studies_are_stopped():
    counts = tally(range(100))
    sound = sum(count for (is_sound, _), count in counts.items() if is_sound)
    assert not counts[True, "wrong in silence"] + counts[False, "wrong in silence"] + counts[True, "lost scans"]
    assert counts[True, "refused"] < 0.05 * sound
    assert counts[True, "right"] > 0.9 * sound


if __name__ == "__main__":
    logging.disable()
    for (is_sound, result), count in sorted(tally(range(int(sys.argv[1]), int(sys.argv[2]) + 1)).items()):
        print("sound" if is_sound else "flawed", result, count, sep="\t")
