import bz2
import gzip
import lzma
import subprocess

import numpy as np
import pytest

from campaign._simulate.messages import Output
from campaign._simulate.outputs import UnreadableError, _extract
from tests.support.campaigns import needs

XVG = """# gmx energy
@    title "GROMACS Energies"
@    xaxis  label "Time (ps)"
@    yaxis  label "(kJ/mol)"
@TYPE xy
@ view 0.15, 0.15, 0.75, 0.85
@ s0 legend "Potential"
@ s1 legend "LJ (SR)"
 0.0 -332240.28 7.5
 1.0 -348299.68 8.5
"""
LAMMPS = """LAMMPS (3 Mar 2020)
thermo_style custom step temp press
Per MPI rank memory allocation (min/avg/max) = 3.2 | 3.2 | 3.2 Mbytes
Step Temp Press
0 3 -2.5
10 2 -1.5
Loop time of 0.1 on 1 procs for 10 steps with 108 atoms
1 2 3
Step Temp TotEng Volume
WARNING: Bond too long
10 2 -4 100
SHAKE stats (type/ave/delta) on step 20
1 0.97 1e-06 300
20 1.5 -5 101
Loop time of 0.1 on 1 procs for 10 steps with 108 atoms
Histogram: 1 0 0
Total wall time: 0:00:24
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **how):
        (tmp_path / "out").write_bytes(content.encode() if isinstance(content, str) else content)
        return np.asarray(_extract(Output("y", **how), tmp_path / "out")).tolist()

    return read


@pytest.mark.parametrize(
    ("text", "how"),
    [
        ("y = 1.0\n\x1b[1my\x1b[0m = 2.5\n", {"pattern": r"y = (\S+)"}),
        ("y = \x1b[38;5;2m2.5\x1b(B\x1b[m\x1b[K\n", {"pattern": r"y = (\S+)$"}),
        ("y = \x1b[32m2.5\x1b[0m\n", {"pattern": r"y = \x1b\[32m([\d.]+)"}),
        ("\x1b[32m2.5\x1b[0m\n", {}),
        ('{\x1b[34;1m"y"\x1b[0m: 2.5}', {"json": "y"}),
        ("\x1b[1mt y\x1b[0m\n1 2\n\x1b[31m2 2.5\x1b[0m\n", {"column": "y"}),
    ],
)
def test_colour_codes_are_ignored_unless_the_pattern_spells_them(read, text, how):
    assert read(text, **how) == 2.5


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_every_kind_of_output_reads_a_compressed_file(read, pack):
    assert read(pack(b"y = 1\ny = 2\n"), pattern=r"y = (\S+)") == 2
    assert read(pack(b"y = 1\ny = 2\n"), pattern=r"y = (\S+)", stream=True) == [1, 2]
    assert read(pack(b'{"y": 2}'), json="y") == read(pack(b"2\n")) == 2
    assert read(pack(XVG.encode()), column=3) == 8.5
    with pytest.raises(UnreadableError, match="damaged"):
        read(pack(b"y = 1\ny = 2\n")[:-6], pattern=r"y = (\S+)")


def test_a_pattern_reads_utf16(read):
    assert read("y = 2\r\n".encode("utf-16"), pattern=r"y = (\S+)$") == 2


def test_the_columns_of_an_xvg_file_go_by_number_or_by_legend(read):
    assert read(XVG, column=2) == read(XVG + "&\n", column="potential") == -348299.68
    assert read(XVG, column="LJ (SR)", stream=True) == [7.5, 8.5]
    assert read(XVG, column="Time") == 1
    with pytest.raises(UnreadableError, match="second data set"):
        read(XVG + "&\n0 1 2\n", column=2)


def test_a_lammps_log_gives_the_last_table_that_has_the_column(read):
    assert read(LAMMPS, column="Temp", stream=True) == [2, 1.5]
    assert read(LAMMPS, column="Press") == -1.5
    assert read(LAMMPS.replace("Loop time", "Loop\xa0time"), column="Temp") == 1.5
    assert read(LAMMPS, column=4) == 101
    with pytest.raises(UnreadableError, match="Did you mean `Volume`"):
        read(LAMMPS, column="Volum")
    with pytest.raises(UnreadableError, match="cut off"):
        read(LAMMPS[: LAMMPS.index(" 101")], column="Temp")


@needs("lmp")
def test_a_real_lammps_log_agrees_with_what_lammps_prints(tmp_path, read):
    deck = (
        "lattice fcc 0.8\nregion b block 0 3 0 3 0 3\ncreate_box 1 b\ncreate_atoms 1 box\n"
        "mass 1 1\nvelocity all create 1.5 7\npair_style lj/cut 2.5\npair_coeff 1 1 1 1\n"
        "thermo 10\nrun 10\nfix 1 all nve\nrun 30\nprint $(press) file press\n"
        "thermo_style custom step temp\nrun 10\n"
    )
    done = subprocess.run("lmp", input=deck.encode(), cwd=tmp_path, capture_output=True, check=True)
    expected = pytest.approx(float((tmp_path / "press").read_text()), rel=1e-7)
    for log in (done.stdout, (tmp_path / "log.lammps").read_bytes()):
        assert read(log, column="Press") == expected
        assert read(log, column="Step", stream=True) == [40, 50]


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("place", [1, 2, 3])
@pytest.mark.parametrize(
    "message",
    [
        "WARNING: step too large here (x.cpp:12)",
        "WARNING: step 3",
        "Warning at 12",
        "*** warning ***",
        "[WARN] slow, 3, 4",
        "m.py:3: RuntimeWarning: overflow in exp\n  y = np.exp(x) + 1",
        "Step rejected, so the solver halves dt to 0.5",
    ],
)
def test_a_message_among_the_rows_of_a_table_is_passed_over(read, message, place, separator):
    lines = [separator.join(row.split()) for row in ("t e f", "1 10.5 3", "2 20.5 4")]
    text = "\n".join([*lines[:place], message, *lines[place:]])
    assert read(text, column="f", stream=True) == read(text, column=3, stream=True) == [3, 4]


def test_a_bad_first_row_is_not_left_out_of_a_stream(read):
    with pytest.raises(UnreadableError, match="line 2"):
        read("t,e,f\n1,#DIV/0!,3\n2,20.5,4\n", column="e", stream=True)


@pytest.mark.parametrize("last", ["3 **** 5", "3 30", "3 oops 5", "a b c\n3 30.5 5"])
def test_a_bad_last_row_never_lets_an_earlier_value_through(read, last):
    with pytest.raises(UnreadableError):
        read(f"t e f\n1 10.5 3\nthe step is now halved\n2 20.5 4\n{last}\n", column="e")
