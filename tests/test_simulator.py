"""Fixed seeds of the simulator. `scripts/simulator --minutes N` runs more."""

import pytest

from scripts.simulation import invariants
from scripts.simulation.main import Totals, run_seed

# A log that is rejected whole would break no invariant, so the seeds must also show each of these.
KINDS = "close adjustment reversal finalize clock_reset"
FIELDS = "contract offers auction_ts unshown_seq won_by offer_above_price cleared paused counts_in unsold_counted early"
REASONS = "duplicate too_old expired no_auction no_contract currency_mismatch future_time unsupported"


def test_the_invariants_hold():
    totals = Totals()
    for seed in range(60):
        if report := run_seed(seed, totals):
            pytest.fail(report, pytrace=False)
    assert set(f"{KINDS} {FIELDS} {REASONS}".split()) <= totals.seen
    assert len(totals.faults) == 4


def test_a_failure_prints_its_seed_and_a_shrunk_log(monkeypatch):
    def no_sale(records):
        if any(each.get("sold") for each in records):
            raise invariants.BrokenInvariant("no sale", "there was one")

    monkeypatch.setattr(invariants, "_promises_hold", no_sale)
    first, cause, *log = run_seed(1, Totals()).splitlines()
    assert (first.startswith("seed 1 failed"), cause) == (True, "no sale: there was one")
    assert 3 <= len(log) <= 5
