"""The command line. Each command loads what it needs when it runs, so help is immediate."""

import gc
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from types import ModuleType
from typing import Any

from bayespar._errors import InputError, SpatialWarning
from bayespar.cli.messages import in_flags, say
from bayespar.cli.parser import build_parser
from bayespar.cli.signals import on_interrupt

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Return 0, or 1 for bad input, 2 for bad usage or 3 for no convergence."""
    try:
        args = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    args.argv = list(sys.argv[1:] if argv is None else argv)
    try:
        # Python's own handler would wait for a factorisation or the compiler to return.
        with on_interrupt(signal.SIG_DFL):
            return _run(args, own_process=argv is None)
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        say(f"error: {error}")
    except MemoryError:
        say("error: There is not enough memory. Use fewer units, neighbours or draws.")
    return 1


def _command(name: str, own_process: bool) -> ModuleType:
    """A process of its own never frees what imports make, so the collector is spared them."""
    if not own_process:
        return import_module(f"bayespar.cli.{name}")
    gc.disable()
    try:
        return import_module(f"bayespar.cli.{name}")
    finally:
        gc.freeze()
        gc.enable()


def _run(args: Namespace, own_process: bool) -> int:
    from bayespar.cli.outputs import as_json, check_outputs

    messages: list[str] = []

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if (text := in_flags(str(message))) not in messages:
            messages.append(text)
            say(f"warning: {message}")

    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.simplefilter("always", SpatialWarning)
        warnings.showwarning = show
        check_outputs(args)
        answer = _command(args.command, own_process).run(args)
        answer.write_files()
    text = as_json(answer.record | {"warnings": messages}) if args.json else answer.text
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    return 0 if answer.converged else 3
