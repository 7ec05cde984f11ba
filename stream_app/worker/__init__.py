"""The Faust app. To follow a record from fetch to commit, read `partition.py`, then `settling.py`."""
