"""The `gpuchisel` command. Exit status: 0, 1 for a failed input, 2 for bad usage, 130 if interrupted."""

from __future__ import annotations

import gc
import logging
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from gpuchisel.cli.config import read_config
from gpuchisel.cli.console import complain
from gpuchisel.cli.parser import OPTION, parse
from gpuchisel.cli.spellings import translate
from gpuchisel.common.errors import ChiselError, UsageError, collected_warnings


def main(arguments: list[str] | None = None) -> int:
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):  # a file's name may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        with _terminating_cleanly(), collected_warnings() as warnings:
            args = parse(arguments)
            args.warnings = warnings
            options = _options(args)
            with _uncollected() if arguments is None else nullcontext():  # only if the process is ours
                command = _imported(args.command)
            status = command(args, options)
    except ChiselError as error:
        complain("error", str(error))
        return 2 if isinstance(error, UsageError) else 1
    except MemoryError:
        complain("error", "There is not enough free memory; give a lower --max-memory.")
        return 1
    except KeyboardInterrupt:
        complain("stopped", "Interrupted; no partial file was left.")
        return 130
    for sentence in dict.fromkeys(warnings):
        complain("warning", sentence)
    return status


def _options(args: Namespace) -> dict[str, Any]:
    """Returns the command line's options, over those of its configuration files, of which the first counts most."""
    typed = {name.removeprefix(OPTION): text for name, text in vars(args).items() if name.startswith(OPTION)}
    configs = getattr(args, "config", [])
    options: dict[str, Any] = {}
    for path in reversed(configs):
        options |= read_config(Path(path).expanduser(), args.command)
    options |= translate(typed, args.command)
    if configs:  # what such a file leaves unsaid, its author left to Gnuastro's defaults
        options.setdefault("preset", "gnuastro")
    if getattr(args, "check", False):
        options["keep_steps"] = True
    args.table = getattr(args, "table", None)
    args.output, args.quiet, args.rawoutput = (
        options.pop("output", None),
        options.pop("quiet", False),
        options.pop("rawoutput", False),
    )
    options |= {name: getattr(args, name) for name in ("workers", "scheduler") if getattr(args, name, None) is not None}
    options |= {"progress": False} if args.quiet and args.command != "completeness" else {}
    logging.getLogger("gpuchisel").setLevel(logging.ERROR if args.quiet else logging.NOTSET)
    return options


def _imported(command: str) -> Callable[[Namespace, dict[str, Any]], int]:
    if command == "demo":
        from gpuchisel.cli.demo import demo

        return demo
    if command == "selftest":
        from gpuchisel.cli.selftest import selftest

        return selftest
    if command == "compile":
        from gpuchisel.cli.compile import compile_loops

        return compile_loops
    if command == "completeness":
        from gpuchisel.cli.depth import completeness

        return completeness
    if command == "lines":
        from gpuchisel.cli.lines import lines

        return lines
    if command == "catalog":
        from gpuchisel.cli.catalog import catalog

        return catalog
    from gpuchisel.cli import commands

    return commands.segment if command == "segment" else commands.run


@contextmanager
def _uncollected() -> Iterator[None]:
    """Modules live as long as the process, so the garbage collector need never look at them, now or at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _terminating_cleanly() -> Iterator[None]:
    """Makes a batch system's SIGTERM unwind like Ctrl-C, so that temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
