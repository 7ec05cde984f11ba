"""How far a partition is behind its input, and for how long it has not moved."""

import time

from stream_app.support.clock import now_ms


class Progress:
    """It outlives restores, so a partition that fails again and again is seen to stall."""

    def __init__(self, patience_seconds: float) -> None:
        self._patience_seconds = patience_seconds
        self._offset: int | None = None
        self._waiting_since = time.monotonic()
        self._oldest_waiting: int | None = None
        self.log_end = 0
        self.confirmed_at = 0.0  # when Kafka last said where the input ends

    @property
    def lag(self) -> int:
        return max(0, self.log_end - (self._offset or 0))

    @property
    def is_stalled(self) -> bool:
        return self.lag > 0 and time.monotonic() - self._waiting_since > self._patience_seconds

    @property
    def oldest_age_seconds(self) -> float:
        """Of the first unsettled record: by its Kafka time or, until that is known, by how long it has waited."""
        if not self.lag:
            return 0
        waited = time.monotonic() - self._waiting_since
        return waited if self._oldest_waiting is None else max(waited, (now_ms() - self._oldest_waiting) / 1000)

    def note_log_end(self, offset: int, is_confirmed: bool = False) -> None:
        if not self.lag:
            self._waiting_since, self._oldest_waiting = time.monotonic(), None
        self.log_end = max(self.log_end, offset)
        if is_confirmed:
            self.confirmed_at = time.monotonic()

    def note_waiting(self, kafka_time: int | None) -> None:
        self._oldest_waiting = kafka_time or None

    def note_offset(self, offset: int) -> None:
        """After a restore, which is progress only if the offset has moved."""
        if offset != self._offset:
            self.note_commit(offset)

    def note_commit(self, offset: int) -> None:
        self._offset, self._waiting_since = offset, time.monotonic()
