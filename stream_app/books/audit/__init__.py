"""Re-checks the guarantees from the settlements. Only `run.py`, which gathers the evidence, may load the engine."""

from stream_app.books.audit.auditor import Auditor
from stream_app.books.settlements.records import AuditFailure

__all__ = ["AuditFailure", "Auditor"]
