import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from campaign._tables.cells import parse_number


@pytest.mark.parametrize(
    ("text", "value"),
    [("1.0D+03", 1000), ("1.0-100", 1e-100), ("-.5E+01", -5), (" +7. ", 7), ("0.25+101", 2.5e100)],
)
def test_fortran_spellings_are_read(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize(
    "text", ["", "****", "NaN", "inf", "1e999", "1_000", "1,5", "2024-001", "0.5-10", "1 2", "٣"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"not a number|too large"):
        parse_number(text)


@settings(derandomize=True, max_examples=100, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_every_float_comes_back_exactly(value):
    assert parse_number(repr(value)).hex() == value.hex()
