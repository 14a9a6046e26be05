import random
from dataclasses import replace

import numpy as np
import pytest

from dwigeom import InputError, datasets, tasks
from dwigeom.anatomy import is_freesurfer
from dwigeom.datasets.studies import SPLITS, check_rows, split_rows, table_cohort, tie
from dwigeom.io.atomic import write_table
from dwigeom.io.studies import read_study


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, scan = tmp_path_factory.mktemp("study"), datasets.simulate(voxel_size=16).scan
    for n in range(20):
        replace(scan, data=scan.data + n).save(home / f"{n}.nii")
    return home


def cohort_of(home, rows, reference=False, sizes=(70, 15, 15)):
    write_table(path := home / "study.csv", [{"dwi": f"{n}.nii"} | row for n, row in rows])
    cohort = table_cohort(read_study(path), sizes, reference, False, {})
    check_rows(cohort.records.values())
    return cohort


def places(cohort):
    return {int(cohort.records[x].files.dwi.stem): s for s in SPLITS for x in getattr(cohort, s)}


def test_every_row_is_used_and_their_order_changes_nothing(home):
    rows = [(n, {}) for n in range(20)]
    cohort = cohort_of(home, rows)
    assert (cohort.reference, *(len(getattr(cohort, s)) for s in SPLITS)) == ("", 14, 3, 3)
    assert places(cohort_of(home, rows[::-1])) == places(cohort)
    registration = cohort_of(home, rows, reference=True)
    assert registration.reference == "0" and len(places(registration)) == 19


@pytest.mark.parametrize("seed", range(8))
def test_a_person_and_a_group_stay_in_one_split_also_through_other_rows(home, seed):
    choose = random.Random(seed).choice
    rows = [
        (n, {"subject": choose("sS") + str(choose(range(16))), "group": choose(["", "", n // 2])})
        for n in range(20)
    ]
    found = places(cohort_of(home, rows))
    assert set(found.values()) == set(SPLITS)
    for n, row in rows:
        for m, other in rows:
            if (
                row["subject"].lower() == other["subject"].lower()
                or row["group"] == other["group"] != ""
            ):
                assert found[n] == found[m]


def test_named_splits_are_kept_and_carry_relatives_along(home):
    rows = [(n, {"group": n // 2, "split": "test" * (n == 0)}) for n in range(12)]
    cohort = cohort_of(home, rows)
    assert (cohort.test, len(cohort.validation)) == (("0", "1"), 2)
    write_table(path := home / "splits.csv", split_rows(cohort))
    assert places(table_cohort(read_study(path), (1, 1, 1), False, False, {})) == places(cohort)


def test_all_the_faults_are_listed_at_once_by_row(home):
    rows = [(n, {"subject": f"s{n}", "split": "train"}) for n in (0, 1, 2, 3, 99, 4, 0)]
    rows[1][1]["split"] = "tset"
    rows[3][1].update(subject="S2", split="test")
    rows[6][1].update(subject="other", split="validation")
    with pytest.raises(InputError, match="4 faults") as refusal:
        cohort_of(home, rows)
    lines = str(refusal.value).splitlines()[1:]
    assert any(x.startswith("row 3") and "'tset'" in x for x in lines)
    assert any(x.startswith("row 6") and "no such file" in x for x in lines)
    for pair in ("row 4", "row 5"), ("row 2", "row 8"):  # one person, and one scan
        assert any(all(row in x for row in pair) and "but they lie in" in x for x in lines)


def test_a_diagnosis_is_not_taken_for_a_group(home):
    cohort_of(home, [(n, {"group": ["patient", "control"][n % 2]}) for n in range(10)])
    with pytest.raises(InputError, match="not for diagnoses"):
        tasks.open_task("voxelmorph-quick", data=home / "study.csv")


def test_a_person_who_is_named_on_their_first_row_alone_stays_in_one_split(home):
    found = places(cohort_of(home, [(n, {"subject": f"s{n}" * (n % 4 == 0)}) for n in range(20)]))
    assert all(found[n] == found[n // 4 * 4] for n in found) and len({*found.values()}) == 3


@pytest.mark.parametrize(("count", "spared"), [(4, 0), (12, 2)])
def test_rows_marked_for_training_validate_if_there_are_enough_and_no_others(home, count, spared):
    cohort = cohort_of(home, [(n, {"split": "train" if n else "test"}) for n in range(count + 1)])
    assert (len(cohort.validation), cohort.test) == (spared, ("0",))


def test_the_visits_of_bids_are_one_person_without_being_told(home):
    for n in range(6):
        for ending in ("nii", "bval", "bvec"):
            link = home / f"sub-0{n // 2}_ses-{n % 2}_dwi.{ending}"
            link.symlink_to(home / f"{n}.{ending}")
    cohort = cohort_of(home, [(f"sub-0{n // 2}_ses-{n % 2}_dwi", {}) for n in range(6)])
    assert [len({x[:6] for x in getattr(cohort, s)}) for s in SPLITS] == [1, 1, 1]


def test_a_folder_makes_a_table_and_spends_no_reference_unless_asked(tmp_path):
    for n in range(4):
        subject = datasets.simulate(n, voxel_size=16)
        datasets.write_subject(replace(subject, bundles={}, orientations={}), tmp_path, f"10{n}")
    write_table(path := tmp_path / "study.csv", datasets.study_rows(tmp_path))
    assert np.array_equal(
        table_cohort(read_study(path), (2, 1, 1), False, False, {})["103"].tissue, subject.tissue
    )
    task = tasks.open_task("my-classes", data=tmp_path)
    assert task.model.kind.names[-2:] == ("1001", "3001") and len(task.cohort.train) == 2
    with pytest.raises(InputError, match="has no target"):
        tasks.open_task("my-maps", data=tmp_path)
    cohort = datasets.folder_cohort(tmp_path, train=2, validation=1, test=1, reference=False)
    assert (cohort.reference, cohort.train, cohort.test) == ("", ("103", "100"), ("101",))


@pytest.mark.parametrize(
    ("numbers", "wanted"),
    [
        ([2, 3, 4, 10], True),
        ([41, 42], True),
        ([3001, 1001, 7], True),
        ([1, 2, 3, 4], False),
        ([2, 3, 50], False),
        (range(1, 117), False),
    ],
)
def test_freesurfers_numbers_are_told_from_others(numbers, wanted):
    assert is_freesurfer(np.array([0, *numbers])) == wanted


def test_one_person_may_be_spelt_in_several_ways():
    assert len({*map(tie, ["sub-012", "12", "12.0", "１２", "SUB-12_retest"])}) == 1
    assert tie("P 1") == tie("p\xa01") and len({tie("12"), tie("120"), tie("12", "group")}) == 3
