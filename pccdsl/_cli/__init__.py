"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

from __future__ import annotations

import sys
import warnings

from pccdsl._cli.output import flush_cautions, hold_caution
from pccdsl._cli.process import Terminated, choose_encodings, say, show, signals_as_exceptions
from pccdsl._errors import Caution, Error
from pccdsl._paths import reason


def main() -> None:
    from pccdsl._cli.app import app

    choose_encodings()
    # The filters belong to the whole process. The program may set them here, once; the library never does.
    with warnings.catch_warnings():
        warnings.simplefilter("always", Caution)
        warnings.filterwarnings("ignore", module="openpyxl")  # Its remarks are about a workbook's styles.
        warnings.filterwarnings("ignore", "Glyph")  # Matplotlib has one for each letter that its font lacks.
        warnings.showwarning = hold_caution
        try:
            try:
                with signals_as_exceptions():
                    app(prog_name="pccdsl")
            finally:
                flush_cautions()
                show("", end="")  # Typer prints the help by itself, and a failure to write it must show too.
        except Error as error:
            _fail(str(error), 2)
        except MemoryError:
            _fail("there is not enough memory for this model and these data", 2)
        except OSError as error:
            _fail(f"{error.filename}: {reason(error)}" if error.filename else reason(error), 2)
        except KeyboardInterrupt:
            _fail("interrupted", 130)
        except Terminated as stop:
            _fail(f"ended by {stop.signal.name}", 128 + stop.signal)


def _fail(message: str, status: int) -> None:
    say(f"error: {message}")
    sys.exit(status)
