"""Fixed seeds of the simulator. `scripts/simulator --minutes N` runs more."""

import pytest

from scripts.simulation import invariants
from scripts.simulation.main import Totals, run_seed


@pytest.mark.parametrize("seed", range(40))
def test_the_invariants_hold(seed):
    if report := run_seed(seed, Totals()):
        pytest.fail(report, pytrace=False)


def test_a_failure_prints_its_seed_and_a_shrunk_log(monkeypatch):
    def no_sale(records):
        if any(each.get("sold") for each in records):
            raise invariants.BrokenInvariant("no sale", "there was one")

    monkeypatch.setattr(invariants, "_promises_hold", no_sale)
    first, cause, *log = run_seed(1, Totals()).splitlines()
    assert (first.startswith("seed 1 failed"), cause) == (True, "no sale: there was one")
    assert 3 <= len(log) <= 5
