"""Re-checks the guarantees from the settlements. Only `run.py`, which gathers the evidence, may load the engine."""

from stream_app.analysis.audit.auditor import Auditor
from stream_app.settlements.records import AuditFailure

__all__ = ["AuditFailure", "Auditor"]
