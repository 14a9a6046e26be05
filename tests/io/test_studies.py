import openpyxl
import pytest

from dwigeom import InputError, InputWarning
from dwigeom.io.studies import read_study

CLEAN = "dwi,target,subject,split\na/dwi.nii,a/é, x.nii,100307,train\nb/dwi.nii,,2,\n".replace(
    "a/é, x.nii", '"a/é, x.nii"'
)
TABS = "dwi\ttarget\tsubject\tsplit\na/dwi.nii\ta/é, x.nii\t100307\ttrain\nb/dwi.nii\t\t2\t\n"
SAVED = {
    "plain": CLEAN.encode(),
    "UTF-8 with a mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Windows": CLEAN.replace("a/", "a\\").encode("cp1252"),
    "Macintosh": CLEAN.replace("\n", "\r").encode(),
    "semicolons": TABS.replace("\t", ";").encode(),
    "a stated separator": ("sep=;\n" + TABS.replace("\t", ";")).encode(),
    "Unicode text": TABS.encode("utf-16"),
    "a title and empty rows": f"My study, 2027\n,,,\n{CLEAN},,,\n\n".encode(),
    "capitals and spaces": TABS.replace("dwi\t", " DWI \t").replace("train", "Train ").encode(),
    "empty columns": TABS.replace("\n", "\t\t\n").encode(),
}


def wanted(folder):
    first = {"dwi": folder / "a/dwi.nii", "target": folder / "a/é, x.nii", "subject": "100307"}
    return [first | {"split": "train"}, {"dwi": folder / "b/dwi.nii", "subject": "2"}]


@pytest.mark.parametrize("way", SAVED)
def test_a_table_is_the_same_however_it_was_saved(tmp_path, way):
    (path := tmp_path / "study.csv").write_bytes(SAVED[way])
    assert list(read_study(path).values()) == wanted(tmp_path)


def test_a_workbook_keeps_its_numbers_whole_and_its_rows_numbered(tmp_path):
    book = openpyxl.Workbook()
    for row in [], ["Subject", "split", "DWI", "target"]:
        book.active.append(row)
    book.active.append([100307, "train", "a/dwi.nii", "a/é, x.nii"])
    book.active.append([2, None, "b/dwi.nii"])
    book.save(path := tmp_path / "study.xlsx")
    assert read_study(path) == dict(zip((3, 4), wanted(tmp_path), strict=True))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,target\na,b", "no column headed dwi"),
        ("dwi,target\n", "no rows"),
        ("dwi,groups\na,b", "call it group"),
        ("dwi,Subject ID\na,b", "call it subject"),
        ("dwi,subject,person\na,b,c", "two columns for subject"),
    ],
)
def test_a_heading_that_could_hide_a_leak_is_refused(tmp_path, text, message):
    (path := tmp_path / "study.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_study(path)


def test_other_columns_are_named_and_a_damaged_workbook_is_refused(tmp_path):
    (path := tmp_path / "study.csv").write_text("dwi,grade,task\n/a.nii,3,rest")
    with pytest.warns(InputWarning, match="no use of the columns grade, task"):
        assert str(read_study(path)[2]["dwi"]) == "/a.nii"
    with pytest.raises(InputError, match="not a table"):
        read_study(path.rename(tmp_path / "study.xlsx"))


def test_a_merged_cell_fills_its_rows_and_only_a_remark_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Patient", "dwi", "Family_ID"], ["#1", "a", "twins"], ["# a remark"], ["n/a", "b"]:
        book.active.append(row)
    book.active.append(["3", "c", "f"])
    book.active.append(["4", "d"])
    book.active.merge_cells("C5:C6")
    book.save(path := tmp_path / "study.xlsx")
    found = [(row.get("subject"), row.get("group")) for row in read_study(path).values()]
    assert found == [("#1", "twins"), (None, None), ("3", "f"), ("4", "f")]
