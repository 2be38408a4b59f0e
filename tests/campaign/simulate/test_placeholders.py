import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from campaign._simulate.command import Template, fill, fill_shell


def test_every_other_byte_of_a_template_stays(tmp_path):
    around = b'$END ${T} {# {"a": {"b": 1}} {{1,2},{3}} {% x %} caf\xe9 \xff\r\n'
    (tmp_path / "t").write_bytes(around + b'{"k":{{n}}} {{ x:12.5E }}\r\n' + around)
    filled = Template(tmp_path / "t").render({"x": 1500.0, "n": 3})
    assert filled == around + b'{"k":3}  1.50000E+03\r\n' + around


def test_a_utf16_template_is_filled(tmp_path):
    (tmp_path / "t").write_text("n = {{ n }}", encoding="utf-16")
    assert Template(tmp_path / "t").render({"n": 3}).decode("utf-16") == "n = 3"


@settings(derandomize=True, max_examples=50, database=None)
@given(st.floats(allow_nan=False))
def test_floats_round_trip(value):
    assert float(fill("{{ x }}", {"x": value})) == value


@pytest.mark.parametrize(
    "command",
    [
        "printf %s {{ v }}",
        'printf %s "{{ v }}"',
        "printf %s '{{ v }}'",
        """true "it's" '"'; printf %s "$(printf %s {{ v }})" """,
    ],
)
def test_a_value_stays_text_wherever_it_stands_in_a_shell_command(command):
    value = """a  b; echo 'c' "$(echo d)" `echo e` * \\"""
    done = subprocess.run(fill_shell(command, {"v": value}), shell=True, capture_output=True)
    assert done.stdout.decode() == value
