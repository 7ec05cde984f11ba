"""Re-checks the guarantees from the settlements, with formulas of its own."""

from stream_app.books.audit.auditor import Auditor
from stream_app.books.settlements.records import AuditFailure

__all__ = ["AuditFailure", "Auditor"]
