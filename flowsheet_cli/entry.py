"""Run a command line, and turn whatever goes wrong into a short message."""

import sys
from collections.abc import Sequence

_TRACEBACK = "--traceback"
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `flowsheet` command, by default on this process's arguments, and return its exit status."""
    from flowsheet_cli.app import app

    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        app([word for word in words if word != _TRACEBACK], prog_name="flowsheet")
    except SystemExit as stop:
        if not isinstance(stop.code, str):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        from flowsheet_cli.common.mistakes import explain
        from flowsheet_cli.output.terminal import complain

        if _TRACEBACK in words:
            import traceback

            traceback.print_exception(error)
        complain(explain(error))
        return 1
    return 0
