"""Several files, and folders of them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from covstream.errors import CovstreamError


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        return list(files)

    return write


def test_files_are_one_table_whose_columns_go_by_name(folder, read):
    found = read(folder({"jan.csv": "a,b\n1,2\n", "feb.json": '{"c": 5, "b": 4, "a": 3}'}))
    assert (found.features, found.keys) == (("a", "b", "c"), [b"files"] * 2)
    assert_array_equal(found.rows, [[1, 2, np.nan], [3, 4, 5]])
    assert "no numbers for 'c'" in found.notes


def test_a_files_name_is_a_field(folder, read):
    names = folder({"x/AAA.csv": "a\n1\n", "x/BBB.csv": "a\n2\n"})
    assert read(names, key_column="@file").keys == [b"AAA", b"BBB"]
    found = read(names, where="@file=BBB")
    assert found.rows.tolist() == [[2]]
    assert found.remarks == "1 more left out for --where, first on line 2 of x/AAA.csv"


def test_files_of_one_name_go_by_their_paths(folder, read):
    names = folder({"x/a.csv": "a\n1\n", "y/a.csv": "a\n2\n"})
    assert read(names, key_column="@file").keys == [b"x/a.csv", b"y/a.csv"]


def test_a_fault_is_named_by_its_file(folder, read):
    with pytest.raises(CovstreamError, match=r"^b\.csv has no column 'a'"):
        read(folder({"a.csv": "a\n1\n", "b.csv": "b\n2\n"}), "a")


def test_a_folder_of_parquet_parts_has_the_fields_of_its_folders(folder, read):
    frame = pd.DataFrame({"site": ["a/b", "a/b", "c"], "year": [2023, 2024, 2024], "v": [1, 2, 3]})
    frame.to_parquet("out", partition_cols=["site", "year"])
    frame[["v"]][:0].to_parquet("out/part-empty.parquet")
    folder({"out/_SUCCESS": "", "out/.part-0.crc": "x", "out/_temporary/a.csv": "v\n9\n"})
    found = read(["out"])
    assert (found.features, found.keys) == (("v",), [b"out"] * 3)
    found = read(["out"], key_column="site", where="year=2024")
    assert (found.keys, found.rows.tolist()) == ([b"a/b", b"c"], [[2], [3]])


def test_a_folder_with_no_data_is_refused(folder, read):
    folder({"out/_SUCCESS": ""})
    with pytest.raises(CovstreamError, match="holds no file to read"):
        read(["out"])
