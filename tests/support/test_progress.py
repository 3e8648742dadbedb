import pytest

from pymc_mdp.support import progress
from tests.exact_draws import linear, quiet_robustify


@pytest.mark.parametrize(
    ("patience", "wanted", "is_shown"), [(0, True, True), (0, False, False), (1e3, True, False)]
)
def test_a_bar_is_shown_only_if_wanted_and_slow(monkeypatch, capsys, patience, wanted, is_shown):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", patience)
    quiet_robustify(linear(), progressbar=wanted)
    assert ("100%" in capsys.readouterr().err) == is_shown
