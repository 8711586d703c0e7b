"""What both command lines share: common options, the environment, signals and exit codes."""

import asyncio
import copy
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
from codedcache.system.terminal import start_logging
from codedcache.system.tuning import reuse_freed_memory, wake_promptly
from codedcache.units import parse_count, parse_seconds, printable

T = TypeVar("T")
_PREFIX = "CODEDCACHE_"

Json = Annotated[bool, typer.Option("--json", help="Print JSON for scripts.")]


class Stopped(Exception):
    """A signal ended the command before its work was done."""

    def __init__(self, number: int) -> None:
        self.number = number


def run(work: Coroutine[Any, Any, T]) -> T:
    """Runs the work. SIGTERM, SIGHUP and Ctrl-C cancel it, and raise Stopped once it has tidied."""
    signals: list[int] = []

    async def guarded() -> T:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()

        def stop(number: int, _: object) -> None:
            if not signals:
                loop.call_soon_threadsafe(task.cancel)
            signals.append(number)

        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):
                try:
                    loop.add_signal_handler(number, stop, number, None)
                except NotImplementedError:
                    signal.signal(number, stop)
        return await task

    # Worker threads must hand the interpreter back before a socket buffer fills.
    sys.setswitchinterval(0.001)
    wake_promptly()
    reuse_freed_memory()
    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        raise Stopped(signals[0]) from None


def main(name: str, summary: str, commands: list[Callable[..., None]]) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # XOR needs no thread pool.
    for stream in "stdout", "stderr":  # Windows' pythonw, which opens no window, has neither.
        if getattr(sys, stream) is None:
            setattr(sys, stream, open(os.devnull, "w", errors="replace"))  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    for variable, value in os.environ.items():
        if variable.startswith(_PREFIX):  # A file saved on Windows leaves a carriage return.
            os.environ[variable] = _expanded(variable.removeprefix(_PREFIX), value.rstrip("\r"))

    try:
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
        sys.stdout = io.StringIO()
        print(f"Error: Can't write the output: {error.strerror}.", file=sys.stderr)
        sys.exit(1)
    except Stopped as stopped:
        with suppress(OSError):
            print("Stopped.", file=sys.stderr)
        sys.exit(128 + stopped.number)
    finally:
        gc.freeze()  # Collecting every module at exit would only cost time.


_EPILOG = "Any option can also come from the environment: --max-wait is CODEDCACHE_MAX_WAIT."


def _group(name: str, summary: str, commands: list[Callable[..., None]]) -> Any:
    def show_version(wanted: bool) -> None:
        if wanted:
            print(name, __version__)
            raise typer.Exit

    option = typer.Option(
        "--version", callback=show_version, is_eager=True, help="Print the version and exit."
    )

    def top(version: Annotated[bool, option] = False) -> None:
        pass

    app = typer.Typer(
        name=name,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback(help=summary, epilog=_EPILOG)(top)
    for command in commands:
        app.command(epilog=_EPILOG)(_with_common_options(command))
    group: Any = typer.main.get_command(app)
    for built in group.commands.values():
        for parameter in built.params:
            _adapt(parameter)
    return group


def _adapt(parameter: Any) -> None:
    parameter.envvar = _PREFIX + _key(parameter).upper().replace("-", "_")
    parameter.show_envvar = False
    parameter.type = copy.copy(parameter.type)  # Parameters of one type share the object.
    if parameter.multiple:
        parameter.type.envvar_list_splitter = "\n"
    if parameter.type.name.startswith("int"):
        _read_with(parameter, int, parse_count)
    elif parameter.type.name.startswith("float"):  # Every such option is a number of seconds.
        _read_with(parameter, float, parse_seconds)


def _read_with(parameter: Any, kind: type, parse: Callable[[str], float]) -> None:
    """What Python can't read as that kind goes to `parse`. The option's range still holds."""
    check = parameter.type.convert

    def convert(value: Any, *where: Any) -> Any:
        try:
            number = kind(value)
        except ValueError:
            try:
                number = parse(value)
            except UsageError as error:
                raise UsageError(f"--{_key(parameter)}: {error}") from None
        return check(number, *where)

    parameter.type.convert = convert


def _key(parameter: Any) -> str:
    """A parameter's name in config files."""
    return str(max(parameter.opts, key=len)).lstrip("-").replace("_", "-").lower()


def _expanded(key: str, value: str) -> str:
    """No shell has seen a value from a file. Names in the library are not this machine's paths."""
    return value if key.lower() == "names" else os.path.expanduser(value)


def _load_config(context: typer.Context, path: Path | None) -> None:
    if not path or context.resilient_parsing:
        return
    from codedcache.system.config import read_config

    group: Any = context.find_root().command
    keys = {name: set(map(_key, each.params)) - {"config"} for name, each in group.commands.items()}
    values = read_config(path, str(context.command.name), keys)
    context.default_map = {}
    for parameter in context.command.params:
        if (value := values.get(_key(parameter))) is not None:
            many = parameter.nargs == -1 or parameter.multiple
            if isinstance(value, list) and not many:
                raise UsageError(f"In {path}, '{_key(parameter)}' takes one value, not a list.")
            if not isinstance(value, list):
                value = [value] if many else _expanded(_key(parameter), value)
            context.default_map[str(parameter.name)] = value


def _common(
    *,
    config: Annotated[
        Path | None,
        typer.Option(callback=_load_config, is_eager=True, help="A TOML file of options."),
    ] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log details.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Log only problems.")] = False,
) -> None:
    start_logging(verbose, quiet)


def _with_common_options(command: Callable[..., None]) -> Callable[..., None]:
    own, common = inspect.signature(command), inspect.signature(_common).parameters

    @wraps(command)
    def wrapper(**options: Any) -> None:
        _common(**{name: options.pop(name) for name in common})
        try:
            command(**options)
        finally:
            print(end="", flush=True)  # At exit, a failure would be past reporting.

    wrapper.__dict__["__signature__"] = own.replace(
        parameters=[*own.parameters.values(), *common.values()]
    )
    wrapper.__annotations__ = command.__annotations__ | _common.__annotations__
    return wrapper
