import re
import tracemalloc

import pytest

from campaign._simulate.text_search import all_matches, last_match

GAIN = re.compile(r"gain = (\S+)")


def test_matches_across_block_boundaries_are_found_once_and_whole(tmp_path):
    path = tmp_path / "log"
    path.write_text("".join(f"{'.' * 200} gain =\n{n}\n" for n in range(60_000)))
    found = all_matches(path, re.compile(r"gain =\s(\S+)"))
    assert list(map(int, found)) == list(range(60_000))


def test_a_pattern_may_hold_a_latin_1_character(tmp_path):
    (tmp_path / "log").write_bytes(b"T = 21.5 \xb0C\r\n\xff\xfe")
    assert last_match(tmp_path / "log", re.compile(r"(\S+) °C$", re.MULTILINE)) == "21.5"


@pytest.mark.slow
def test_a_gigabyte_is_searched_in_bounded_memory(tmp_path):
    with (tmp_path / "log").open("wb") as file:
        file.write(b"gain = 1\ngain = 2\n")
        file.truncate(10**9)
    tracemalloc.start()
    found = last_match(tmp_path / "log", GAIN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == "2"
    assert peak < 50e6
