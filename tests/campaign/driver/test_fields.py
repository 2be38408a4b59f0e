import warnings

import pytest

import campaign
from tests.support.campaigns import edit, write_campaign


def write_deck(folder, deck, k="2.5"):
    (folder / "deck.in").write_text(f"title {{{{ k }}}} {{{{ n }}}} {{{{ seed }}}}\n{deck}\n")
    (folder / "d.csv").write_text(f"k,n\n1,0.25\n{k},0.25\n")
    simulator = 'command = "echo 1"\ntemplates = ["deck.in"]'
    inputs = "k = [-1e5, 1e5]\nn = [0, 1]"
    return write_campaign(
        folder, simulator=simulator, inputs=inputs, points=None, rest='file = "d.csv"'
    )


@pytest.fixture
def remarks(tmp_path, monkeypatch):
    monkeypatch.setattr("campaign._study.check._try_loading", lambda *_: None)  # it takes a process

    def remarks(*deck):
        with warnings.catch_warnings(record=True, action="always") as caught:
            campaign.check(write_deck(tmp_path, *deck), run=False)
        return "\n".join(str(warning.message) for warning in caught)

    return remarks


@pytest.mark.parametrize(
    ("deck", "k", "message"),
    [
        ("{{ k:8.3f }}{{ n:8.3f }}", "12345.678", "k = 12345.678 .* 8 columns"),
        ("{{ k:<8.3f }}0.250000", "-1000", "-1000.000"),
        ("{{ k:9.3E }}{{ n }}", "-2", "-2.000E"),
        ("{{ seed:5d }}{{ n:8.3f }}", "2", "max_seed = 99999"),
    ],
)
def test_a_value_that_would_shift_the_next_field_is_refused(tmp_path, run, deck, k, message):
    with pytest.raises(campaign.CampaignError, match=f"deck.in, line 2: .*{message}"):
        run(write_deck(tmp_path, deck, k))
    assert not (tmp_path / "study.campaign").exists()


def test_a_point_that_is_added_later_is_checked_too(tmp_path, run):
    file = write_deck(tmp_path, "{{ k:8.3f }}{{ n:8.3f }}")
    run(file)
    edit(tmp_path / "d.csv", "2.5", "99999")
    with pytest.raises(campaign.CampaignError, match="push the next field"):
        run(file)


def test_other_overflows_and_values_that_round_to_zero_get_a_warning(remarks):
    assert "its 8 columns" in remarks("{{ k:8.3f }} {{ n:8.3f }}", "12345.678")
    assert "its 8 columns" in remarks("{{ k:08.3f }},{{ n:8.3f }}", "12345.678")
    assert "0.0003 is written as 0.000" in remarks("{{ k:8.3f }}{{ n:8.3f }}", "0.0003")
    assert "written as -0.0," in remarks("{{ k:.1f }}", "-0.01")
    assert not remarks("{{ k:8.3f }}{{ n:8.3f }}{{ seed:9d }}{{ k:.3f }}{{ n }}", "9999.999")
    assert not remarks("{{ k:8.3f }}", "0")


@pytest.mark.parametrize(
    "text",
    [
        "{{ 0.1/k }}",
        "{{ -k }}",
        "{{ max(k, 1) }}",
        "{{ k | round }}",
        "{{ 2*pi }}",
        "{{ k:{w}d }}",
        "{{\n k }}",
        "{{ k }",
        "{ { k } }",
        "{{ 2 * {{ k }} }}",
    ],
)
def test_what_only_looks_like_a_placeholder_gets_a_warning(remarks, text):
    assert "deck.in, line 2" in remarks(text)


def test_other_uses_of_braces_get_none(remarks):
    assert not remarks('{{1,2},{3}} {{1, 2}} {{}} {"a": {"k": {{ k }}}} {{{ n }}} ${k} {{{k, 1}')
