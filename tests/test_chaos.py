import random
import subprocess
import sys

from scripts.faults.schedule import FAULTS, schedule


def test_a_schedule_follows_its_seed_and_has_every_kind_of_fault():
    assert schedule(33, random.Random(1)) == schedule(33, random.Random(1)) != schedule(33, random.Random(2))
    assert set(schedule(len(FAULTS), random.Random(1))) == set(FAULTS)


def test_a_short_run_of_faults_loses_and_doubles_nothing():
    flags = ["--seed", "92706", "--auctions", "20000", "--faults", "6", "--session-seconds", "3"]
    run = subprocess.run([sys.executable, "-m", "scripts.faults.main", *flags], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "20,000 auctions settled once" in run.stdout
    faults = ("kill inside-commit", "pause", "kill broker", "repartition", "rewind", "gap")
    assert all(word in run.stdout for word in (*faults, "too_old", "reversal", "adjustment"))
