"""The `revshare` command. Each subcommand imports its heavy libraries only when it runs."""

import importlib
import os
import signal
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from stream_app.cli.help import Command, Group
from stream_app.cli.logging_setup import silence_libraries
from stream_app.cli.terminal import notify
from stream_app.support.errors import RevshareError, UsageError
from stream_app.support.processes import stop_signals

_TRY, _RUN, _STEP_IN, _PAY = "Try it on a log", "Run it", "Step in", "Pay from it"
# Each command's panel in the help, and its module in `commands/`.
_COMMANDS = {
    "demo": (_TRY, "demo"),
    "inspect": (_TRY, "inspect"),
    "simulate": (_TRY, "inspect"),
    "backtest": (_TRY, "backtest"),
    "generate": (_TRY, "demo"),
    "broker": (_RUN, "worker"),
    "worker": (_RUN, "worker"),
    "replay": (_RUN, "replay"),
    "monitor": (_RUN, "monitor"),
    "floors": (_RUN, "floors"),
    "repartition": (_RUN, "worker"),
    "archive": (_RUN, "audit"),
    "pause": (_STEP_IN, "orders"),
    "resume": (_STEP_IN, "orders"),
    "redrive": (_STEP_IN, "corrections"),
    "reset-clock": (_STEP_IN, "orders"),
    "contract": (_PAY, "contract"),
    "reverse": (_PAY, "corrections"),
    "credit": (_PAY, "corrections"),
    "close": (_PAY, "orders"),
    "finalize": (_PAY, "orders"),
    "audit": (_PAY, "audit"),
    "statement": (_PAY, "statement"),
    "payouts": (_PAY, "payouts"),
    "invoices": (_PAY, "payouts"),
    "explain": (_PAY, "statement"),
}
_INTERRUPTED = 130


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"revshare {version('revshare')}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Dynamic revenue sharing for auctions, settled exactly once on Kafka."""


def build_app(only: str | None = None) -> typer.Typer:
    app = typer.Typer(
        cls=Group, callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    for name in [only] if only and only in _COMMANDS else _COMMANDS:
        panel, module = _COMMANDS[name]
        command = getattr(importlib.import_module(f"stream_app.cli.commands.{module}"), name.replace("-", "_"))
        app.command(name, cls=Command, rich_help_panel=panel)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stop_signal in stop_signals():
        signal.signal(stop_signal, signal.default_int_handler)
    silence_libraries()
    try:
        build_app(next(iter(arguments), None))(arguments, prog_name="revshare")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except RevshareError as error:
        notify(f"revshare: {error}")
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python reports it again as it exits
        sys.exit(1)
    except Exception as error:
        if (cause := _outside_cause(error)) is None:
            raise
        notify(f"revshare: {cause}")
        sys.exit(1)


def _outside_cause(error: Exception) -> str | None:
    """A failure of the system or of Kafka. Any other is our own fault, and keeps its traceback."""
    from aiokafka.errors import KafkaError

    if isinstance(error, TimeoutError):
        return "Kafka did not answer in time"
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    return str(error) if isinstance(error, KafkaError) else None
