"""What both command lines share: common options, signals and exit codes."""

import asyncio
import gc
import inspect
import io
import os
import signal
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from codedcache import __version__
from codedcache.errors import CodedCacheError, UsageError
from codedcache.system.files import DISK_FULL
from codedcache.system.parameters import add_sources_and_checks, load_config, tidy_environment
from codedcache.system.terminal import start_logging
from codedcache.system.tuning import reuse_freed_memory, shorten_time_slices
from codedcache.units import printable

T = TypeVar("T")

Json = Annotated[bool, typer.Option("--json", help="Print JSON for scripts.")]


class Stopped(Exception):
    """A signal ended the command before its work was done."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


def run(
    work: Coroutine[Any, Any, T], new_loop: Callable[[], asyncio.AbstractEventLoop] | None = None
) -> T:
    """Runs the work. SIGTERM, SIGHUP and Ctrl-C cancel it, and then raise Stopped."""
    signals: list[int] = []

    async def until_signal() -> T:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()

        def stop(number: int, _: object) -> None:
            if not signals:
                loop.call_soon_threadsafe(task.cancel)
            signals.append(number)

        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            # Windows has no SIGHUP, and under `nohup` it must stay ignored.
            if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
                try:
                    loop.add_signal_handler(number, stop, number, None)
                except NotImplementedError:  # On Windows.
                    signal.signal(number, stop)
        return await task

    # A worker thread must give up the GIL before a socket's buffer fills. The default is 5 ms.
    sys.setswitchinterval(0.001)
    shorten_time_slices()
    reuse_freed_memory()
    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            return runner.run(until_signal())
    except asyncio.CancelledError:
        raise Stopped(signals[0]) from None


def main(name: str, summary: str, commands: list[Callable[..., None]]) -> None:
    """Runs the subcommand that the arguments name, and turns its failure into an exit code."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # XOR needs no thread pool.
    for stream in "stdout", "stderr":  # Windows' pythonw, which opens no window, has neither.
        if getattr(sys, stream) is None:
            setattr(sys, stream, open(os.devnull, "w", errors="replace"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    try:
        tidy_environment()
        # Patterns are the library's, so Windows must not match them against local files.
        _group(name, summary, commands)(prog_name=name, windows_expand_args=False)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except CodedCacheError as error:
        print("Error:", printable(str(error)), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except OSError as error:
        if error.errno not in DISK_FULL:
            raise
        sys.stdout = io.StringIO()  # Python flushes stdout at exit, which would fail again.
        print(f"Error: Can't write the output: {error.strerror}.", file=sys.stderr)
        sys.exit(1)
    except Stopped as stopped:
        with suppress(OSError):
            print("Stopped.", file=sys.stderr)
        sys.exit(128 + stopped.signal_number)
    finally:
        gc.freeze()  # Collecting every module at exit would only cost time.


_EPILOG = "Any option can also come from the environment: --quiet is CODEDCACHE_QUIET=1."


def _group(name: str, summary: str, commands: list[Callable[..., None]]) -> Any:
    def show_version(wanted: bool) -> None:
        if wanted:
            print(name, __version__)
            raise typer.Exit

    option = typer.Option(
        "--version", callback=show_version, is_eager=True, help="Print the version and exit."
    )

    def program(version: Annotated[bool, option] = False) -> None:
        """Typer takes the options that come before a subcommand from this signature."""

    app = typer.Typer(
        name=name,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback(help=summary, epilog=_EPILOG)(program)
    for command in commands:
        title = command.__name__.removesuffix("_")  # `import` can't be a function's name.
        app.command(title, epilog=_EPILOG)(_with_common_options(command))
    group: Any = typer.main.get_command(app)
    for built in group.commands.values():
        for parameter in built.params:
            add_sources_and_checks(parameter)
    return group


def _common_options(
    *,
    config: Annotated[
        Path | None,
        typer.Option(callback=load_config, is_eager=True, help="A TOML file of options."),
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log details.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Log only problems.")] = False,
) -> None:
    start_logging(verbose, quiet)


def _with_common_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command with --config, --verbose and --quiet added to the signature that typer reads."""
    own, common = inspect.signature(command), inspect.signature(_common_options).parameters

    @wraps(command)
    def wrapper(**options: Any) -> None:
        _common_options(**{name: options.pop(name) for name in common})
        try:
            command(**options)
        finally:
            print(end="", flush=True)  # A full disk shows now, while it can still be reported.

    wrapper.__dict__["__signature__"] = own.replace(
        parameters=[*own.parameters.values(), *common.values()]
    )
    wrapper.__annotations__ = command.__annotations__ | _common_options.__annotations__
    return wrapper
