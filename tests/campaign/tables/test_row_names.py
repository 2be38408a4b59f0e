import pytest

from campaign._tables.table import read_table
from campaign._util.errors import CampaignError


@pytest.mark.parametrize(
    ("names", "separator"),
    [
        (names, separator)
        for names in ['"3"|"5"|"8"', '"Fiat 128"|"b"|"7"', '"2"|"2.1"|"1"', "3|5|8", "ka|kb|kc"]
        for separator in (" \t,;" if '"' in names else " \t")
    ],
)
def test_r_may_give_the_rows_any_names(tmp_path, names, separator):
    header = ['"a"', '"y"'] if '"' in names else ["a", "y"]
    rows = zip(names.split("|"), "112", ["0.5", "0.6", "0.9"], strict=True)
    (tmp_path / "r.txt").write_text("\n".join(map(separator.join, [header, *rows])))
    table = read_table(tmp_path / "r.txt", expect=["y"])
    assert table.numbers("a").tolist() == [1, 1, 2]
    assert table.numbers("y").tolist() == [0.5, 0.6, 0.9]


def test_a_header_that_lacks_its_last_name_is_not_shifted(tmp_path):
    (tmp_path / "t.txt").write_text("step y\n10 1.5 7\n20 1.6 7\n30 1.7 7\n")
    with pytest.raises(CampaignError, match="3 cells"):
        read_table(tmp_path / "t.txt", expect=["y"]).numbers("y")
