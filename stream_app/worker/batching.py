"""How much input a partition takes into its next transaction."""

from stream_app.kafka.transaction import Allowance

_MOST_INPUT_BYTES = 8 << 20
_FIRST_BYTES_A_RECORD = 600  # of output
_SHORT_SECONDS = 0.1
_LEAST_RECORDS = 1000  # fewer would spend their time on what every batch costs


class BatchLimits:
    """They follow the last batch. A restore starts them again from the allowance, which a failure has cut."""

    def __init__(self, allowance: Allowance) -> None:
        self._allowance = allowance
        self._input_bytes = allowance.bytes // 2  # a rejection or a forward writes all of a record again
        self._records = allowance.bytes // _FIRST_BYTES_A_RECORD
        self._records_a_second = float("inf")

    def next(self, waited_seconds: float) -> tuple[int, int]:
        """The most records, and bytes. A batch is short unless the input has waited so long that rate matters."""
        in_time = max(self._records_a_second * max(_SHORT_SECONDS, waited_seconds / 2), _LEAST_RECORDS)
        return int(min(self._records, in_time)), self._input_bytes

    def note(self, records: int, is_whole: bool, input_bytes: int, output_bytes: int, seconds: float) -> None:
        """`is_whole` unless the budget left some records undone."""
        # What is left undone is decoded again, so the next batch is not much longer than what fitted.
        self._records = max(self._records, 2 * records) if is_whole else max(records + 1, _LEAST_RECORDS)
        self._records_a_second = records / max(seconds, 1e-6)
        budget = self._allowance.bytes
        if input_bytes > output_bytes:  # large records that leave little: more of them fit
            self._input_bytes = min(budget * input_bytes // (2 * output_bytes), _MOST_INPUT_BYTES)
        else:
            self._input_bytes = min(budget // 2, _MOST_INPUT_BYTES)
