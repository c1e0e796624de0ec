"""What every command does round its work: progress, exit statuses and printing."""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, redirect_stdout
from types import ModuleType
from typing import Any, NoReturn

import typer

from patro_sim._cli.repeats import REPEATS
from patro_sim._errors import Caution, InputError
from patro_sim._progress.showing import showing_progress


def stop(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    raise typer.Exit(status)


@contextmanager
def working(task: str, if_stopped: str = "") -> Iterator[Callable[[float], None]]:
    """Show progress, keep standard output clean, and turn failures into exit statuses."""
    for text in REPEATS.get():  # at once, since the work may be long
        print(f"Warning: {text}", file=sys.stderr)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", Caution)  # they are printed with the result
            with showing_progress(task) as advance:
                yield advance
    except InputError as error:
        stop(f"Error: {error}", 2)
    except KeyboardInterrupt:
        stop(f"Interrupted.{if_stopped}", 1)
    except (OSError, BrokenExecutor) as error:
        stop(f"Error: {error}{if_stopped}", 1)


def print_json(document: Any) -> None:
    from patro_sim._cli.views.documents import as_json

    print(as_json(document))


def wrote(*paths: object) -> None:
    print("Wrote " + " and ".join(map(str, paths)), file=sys.stderr)


def show(view: ModuleType, result: Any, as_json: bool, **options: Any) -> None:
    """`view` is a module of `views`, and `options` go to its `screen`."""
    for files in "sites_written", "written":
        if files in result.attrs:
            wrote(result.attrs[files])
    if as_json:
        document = view.document(result)
        if "warnings" in document:
            document["warnings"][:0] = REPEATS.get()
        print_json(document)
    else:
        view.screen(result, **options)
