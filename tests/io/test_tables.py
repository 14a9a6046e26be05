import numpy as np
import pytest

from dwigeom import InputError
from dwigeom.io.tables import read_fsl, read_numbers, read_text

TEXT = "0 0 0 0\n0.6 -0.8 0 1000\n"
TABLE = [[0, 0, 0, 0], [0.6, -0.8, 0, 1000]]


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8", name="table"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        *(TEXT.replace(" ", gap) for gap in (",", ", ", "\t", ";", "   ", "\xa0")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", " \n\n", ";\n", " # 1,5 2\n")),
        *(
            f"{title}\n{TEXT}"
            for title in ("# 2", "x y z b", "Table of 2 rows", "Series 1,2 3 of this scan")
        ),
        *(TEXT.replace("1000", b) for b in ("1e3", "+1.0E+03", "1000.", '"1000"', "１０００")),
        TEXT.replace("-0.8", "−.8").strip(),
        "B,Z,Y,X\n0,0,0,0\n1000,0,-0.8,0.6",
    ],
)
def test_spellings_of_one_table(file, text):
    assert read_numbers(file(text)).tolist() == TABLE


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(file, encoding):
    assert read_numbers(file(f"# s/mm²\n{TEXT}", encoding)).tolist() == TABLE


@pytest.mark.parametrize("word", ["NaN", "-nan", "n/a", "NA", "inf", "#N/A", "#DIV/0!"])
def test_a_missing_value_is_not_taken_for_a_title_or_a_comment(file, word):
    np.testing.assert_array_equal(read_numbers(file(f"{word}\n1000")), [[np.nan], [1000]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace(".", ","), "line 2 has decimal commas"),
        (TEXT.replace(".", ",").replace(" ", ";"), "line 2 has decimal commas"),
        ("0\n995,5\n", "line 2 has decimal commas"),
        ("0 1,000 2,000", "thousands separators"),
        (TEXT + "1 0 O 1000", "line 3 has 'O'"),
        (TEXT + "1 0 0", "line 3 has 3 numbers"),
        ("x y z\n", "holds no numbers"),
        pytest.param("0 " * 2**20, "too large", id="large"),
    ],
)
def test_faults_name_the_line(file, text, message):
    with pytest.raises(InputError, match=f"table: .*{message}"):
        read_numbers(file(text))


@pytest.mark.parametrize(
    ("bvals", "bvecs", "count"),
    [
        ("1 2", "1 4\n2 5\n3 6", 2),
        ("1\n2", "1 2 3\n4 5 6", 2),
        ("1 2 3", "1 4 7\n2 5 8\n3 6 9", 3),
    ],
)
def test_rows_or_columns(file, bvals, bvecs, count):
    values, vectors = read_fsl(file(bvals, name="bvals"), file(bvecs))
    assert values.tolist() == [1, 2, 3][:count]
    assert vectors.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]][:count]


def test_a_table_of_another_kind_is_named(file):
    row, table = file("1 2", name="row"), file(TEXT)
    for read, message in [
        (lambda: read_fsl(table, row), "one row or column"),
        (lambda: read_fsl(row, table), "three rows or three columns"),
    ]:
        with pytest.raises(InputError, match=message):
            read()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_words_survive_any_encoding(file, encoding):
    text = f'{"#" * 60}\r\n# Müller’s, ±2 µm\r\nformat = 1\r\nfolder = "D:/José/études"\r\n'
    assert read_text(file(text, encoding), "recipe") == text
