"""The published tables are written from the saved results."""

import pytest

from benchmarks import measure, tables

PAGE = "Before\n<!-- table a b -->\nold\n<!-- end -->\n<!-- table absent -->\nkept\n<!-- end -->\n"


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(measure, "OUTPUT", tmp_path)


def test_a_table_is_measured_in_parts():
    first, second = measure.Table("a b"), measure.Table("a b")
    first.add({"problem": "x", "N": 1})
    second.add({"problem": "y", "N": 2, "error": 0.12345})
    first.add({"problem": "z", "N": 3})
    again = measure.Table("a b")
    again.add({"problem": "x", "N": 4})
    again.add({"problem": "x", "N": 5})

    table = "| problem | N | error |\n|---|---|---|\n| x | 4 |  |\n| x | 5 |  |\n"
    table += "| y | 2 | 0.123 |\n| z | 3 |  |\n"
    expected = PAGE.replace("old\n", f"\n{table}\n")
    assert tables.rewritten(PAGE) == tables.rewritten(expected) == expected


def test_published_rows_stay_until_they_are_measured_again():
    page = "<!-- table a -->\n\n| problem | N |\n|---|---|\n| x | 1 |\n| y |  |\n\n<!-- end -->\n"
    measure.Table("a").add({"problem": "x", "N": 2})
    assert tables.rewritten(page) == page.replace("| 1 |", "| 2 |")


def test_a_quick_run_is_not_published(monkeypatch):
    monkeypatch.setattr("sys.argv", ["benchmark", "--quick"])
    measure.Table("a b").add({"problem": "x"})
    assert tables.rewritten(PAGE) == PAGE


def test_a_table_without_an_end_is_refused():
    with pytest.raises(ValueError, match="no line"):
        tables.rewritten(PAGE.replace("<!-- end -->\n", "", 1))
