import codecs

import pytest

import campaign
from campaign._plan.planning import plan_for
from campaign._spec.reading import make_spec, read_site, read_spec
from campaign._util.words import parse_duration, parse_size
from tests.support.campaigns import FUNCTION, write_campaign


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rest": "replicats = 3"}, ["[design] replicats", "`replicates`"]),
        ({"rest": "[ouputs]"}, ["[ouputs]", "`outputs`"]),
        ({"rest": 'timeout = "1h"'}, ["[design] timeout", "[simulator]"]),
        ({"inputs": "x = [2, 1]"}, ["[inputs] x", "Swap"]),
        ({"inputs": "x = { low = 0, hihg = 1 }"}, ["x.hihg", "`high`"]),
        ({"inputs": "x = { low = 0, high = 1, log = true }"}, ["[inputs] x", "above 0"]),
        ({"inputs": "x = { low = 0.5, high = 3, integer = true }"}, ["whole numbers"]),
        ({"inputs": 'x = ["a", "b"]'}, ["[inputs] x", "choices"]),
        ({"inputs": "x = [0, nan]"}, ["[inputs] x", "finite"]),
        ({"inputs": "x = { low = 1e-300, high = 1e300, log = true }"}, ["[inputs] x", "too wide"]),
        ({"inputs": "seed = [0, 1]"}, ["[inputs] seed", "reserved"]),
        ({"inputs": '"../x" = [0, 1]'}, ["Rename"]),
        ({"inputs": ""}, ["[inputs]", "x = [0, 1]"]),
        ({"rest": "[outputs]\nx = { low = 0 }"}, ["[outputs] x", "also in [inputs]"]),
        ({"rest": "[outputs]\ng = { pattern = '(' }"}, ["[outputs] g", "regular expression"]),
        ({"rest": '[outputs]\ng = { pattern = "\\s" }'}, ["line 9", "single quotes"]),
        ({"simulator": f'{FUNCTION}\ncommand = "a"'}, ["either"]),
        ({"simulator": f'{FUNCTION}\ntimeout = "soon"'}, ["[simulator] timeout", '"2h"']),
        ({"simulator": f"{FUNCTION}\nmax_seed = 2"}, ["max_seed"]),
        ({"simulator": 'function = "modl.py:simulate"'}, ["no file", "modl.py"]),
        ({"simulator": 'command = "a"\ntemplates = ["deck.in"]'}, ["templates", "deck.in"]),
        ({"simulator": 'command = "a {{ xx }}"'}, ["{{ xx }}", "`x`"]),
        ({"simulator": 'command = "a {{ x:d }}"'}, ["{{ x:d }}", "format"]),
        ({"rest": '[emulator]\nmethod = "kernl"'}, ["[emulator]", "kernel"]),
        ({"rest": '[cluster]\nkind = "slurm"'}, ["[cluster]", "walltime"]),
        ({"points": 0}, ["[design] points"]),
        ({"points": 10**7}, ["limit of 1,000,000"]),
        ({"points": 10**5, "replicates": 10**4}, ["limit of 200,000,000"]),
        ({"inputs": "\n".join(f"x{j} = [0, 1]" for j in range(501))}, ["500 inputs"]),
        ({"points": None, "rest": 'method = "grid"\nlevels = 1_000_000_000'}, ["limit"]),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_the_cure(tmp_path, change, words):
    file = write_campaign(tmp_path, **change)
    with pytest.raises(campaign.CampaignError) as refusal:
        campaign.run(file)
    for word in [str(file), *words]:
        assert word in str(refusal.value)
    assert not file.with_suffix(".campaign").exists()


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    file = write_campaign(tmp_path, inputs='x = { choices = ["é", "b"] }')
    clean = read_spec(file)
    file.write_bytes(saved(file.read_text()))
    assert read_spec(file) == clean


def test_a_site_files_tls_paths_are_relative_to_it(tmp_path):
    site = tmp_path / "site.toml"
    site.write_text('[cluster]\nscheduler = "tls://a:1"\ntls_ca_file = "ca"\ntls_cert = "me"')
    assert read_site(site)["tls_cert"] == str(tmp_path / "me")


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 90), ("2h", 7200), ("1h 30min", 5400), ("500ms", 0.5), ("1-02:00:05", 93605)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


def test_minutes_and_seconds_without_a_unit_are_ambiguous():
    with pytest.raises(ValueError, match="12:00:00"):
        parse_duration("12:00")


def test_sizes():
    assert [parse_size(text) for text in ("4GB", "4 GiB", "4G")] == [4e9, 2**32, 2**32]


def test_a_definition_needs_no_file(tmp_path):
    source = {"simulator": {"command": "true"}, "inputs": {"x": [0, 1]}, "design": {"points": 3}}
    assert len(plan_for(make_spec(source, tmp_path))) == 3
    with pytest.raises(
        campaign.CampaignError, match=r"^the campaign's definition: \[design\] points"
    ):
        make_spec({**source, "design": {"points": 0}}, tmp_path)
