"""What the command line prints."""

from __future__ import annotations

import sys
from argparse import Namespace

from gpuchisel.common.text import printable


def say(args: Namespace, text: str) -> None:
    if not args.quiet:
        print(text)


def complain(kind: str, sentence: str) -> None:
    print(f"gpuchisel: {kind}: {printable(sentence)}", file=sys.stderr)
