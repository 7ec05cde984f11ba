"""The errors that users see."""


class RevshareError(Exception):
    """A failure with a cause the user can act on. Commands print its message as one line, with no traceback."""


class UsageError(RevshareError):
    """A flag that is wrong in itself. Commands exit with status 2."""


class UnusableState(RevshareError):
    """Going on could lose or double a payout, so the worker stops."""
