"""The command line. This module and the parser import nothing heavy, so ``--help`` is instant."""

import errno
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from mixpyro._errors import InputError
from mixpyro.cli.parser import build_parser

_BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A terminal shows what it can. A file or a pipe gets UTF-8, whatever the locale is.
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")
    try:
        options = build_parser().parse_args(argv)
        import_module(f"{__name__}.{options.command}").run(options)
        sys.stdout.flush()
    except InputError as error:
        return _failure(str(error), _BAD_INPUT)
    except MemoryError:
        return _failure("Out of memory. Use fewer rows, columns or components.", _BAD_INPUT)
    except KeyboardInterrupt:
        return _failure("Interrupted.", _INTERRUPTED)
    except BrokenPipeError:
        _discard_output()  # the reader, such as `head`, has seen enough
        return _BROKEN_PIPE
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _discard_output()
        return _failure(f"Cannot write the output: {error.strerror}.", _BAD_INPUT)
    return 0


def _discard_output() -> None:
    """Keep Python from failing again when it flushes standard output on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _failure(message: str, status: int) -> int:
    print(f"mixpyro: error: {message}", file=sys.stderr)
    return status
