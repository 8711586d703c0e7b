"""`cachesrv invite` and `cachesrv status`, and reaching a running server as its operator."""

import asyncio
import json
import logging
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from cachesrv.monitor.terminal import render
from cachesrv.setup.state import State
from codedcache.errors import CodedCacheError, Disconnected, ProtocolError, UsageError
from codedcache.system.channel import Channel
from codedcache.system.command import Json, Stopped, run
from codedcache.system.connect import OLD_SERVER, connect, receive
from codedcache.system.files import local_invite_path, write_file
from codedcache.wire import frames
from codedcache.wire.invite import Invite
from codedcache.wire.messages import MAX_LIST, Command, Status

log = logging.getLogger(__name__)

_CLEAR_SCREEN = "\x1b[H\x1b[J"

StateDir = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR",
        help="The folder of the server's identity, plan and hashes; by default one in your home.",
    ),
]


def invite(
    state_dir: StateDir = None,
    rotate: Annotated[
        bool, typer.Option("--rotate", help="Make a new one, and shut out the old.")
    ] = False,
    keep_paired: Annotated[
        bool,
        typer.Option("--keep-paired", help="With --rotate, machines that are paired now go on."),
    ] = False,
) -> None:
    """Print the invite that lets a client in."""
    if keep_paired and not rotate:
        raise UsageError("--keep-paired goes with --rotate.")
    state = State(state_dir)
    if rotate and state.address():
        state.rotate(keep_paired)
        with suppress(OSError, ValueError):
            if Invite.parse(local_invite_path().read_text()).fingerprint == state.fingerprint():
                leave_local_invite(state.invite())
    print(state.invite().reveal(), flush=True)
    if keep_paired:
        from cachesrv.cli.pairings_text import pairings_to_check

        print(pairings_to_check(state), file=sys.stderr)


def leave_local_invite(invite: Invite) -> None:
    path = local_invite_path()
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        write_file(path, invite.reveal().encode())
    except OSError as error:
        log.warning("Can't write %s (%s), so local clients need --invite.", path, error.strerror)


def status(
    state_dir: StateDir = None,
    watch: Annotated[bool, typer.Option("--watch", help="Update every second.")] = False,
    every: Annotated[
        bool, typer.Option("--all", help="List every machine of a large fleet.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show a running server's clients, its rate and the bytes saved."""
    state = State(state_dir)
    if not watch:
        fields = run(_read_status(state))
        print(json.dumps(fields) if as_json else render(fields, every=every))
        return
    with suppress(Stopped):
        run(_watch(state, as_json))


async def open_channel(state: State, role: str) -> tuple[Channel, dict[str, Any]]:
    """A connection to the running server as its operator, and its first answer."""
    invite = state.operator_invite()
    try:
        channel = await connect(invite, role)
        try:
            return channel, await answer(channel)
        except BaseException:
            channel.close()
            raise
    except Disconnected as error:
        raise Disconnected(
            f"No server answers at {invite.address} ({error}); "
            "start `cachesrv serve`, or give its --state-dir."
        ) from None
    except CodedCacheError:
        # Release 1.0 takes the operator's secret only for a status, which lacks `time`.
        if role != "status" and "time" not in await _read_status(state):
            raise CodedCacheError(OLD_SERVER) from None
        raise


async def answer(channel: Channel) -> dict[str, Any]:
    if not isinstance(message := await receive(channel), Status):
        raise ProtocolError("The server's answer is of the wrong kind.")
    return message.fields


async def ask(channel: Channel, name: str, **fields: Any) -> dict[str, Any]:
    """Gives the server one command, and returns its answer."""
    command = Command(name, fields)
    too_many = any(isinstance(x, list) and len(x) > MAX_LIST for x in fields.values())
    if too_many or len(frames.pack(command)) > frames.CLIENT_FRAME_BYTES:
        raise UsageError(f"Over {MAX_LIST:,} names, or 1 MB of them; name folders or patterns.")
    channel.send(command)
    try:
        return await answer(channel)
    except Disconnected as error:
        raise CodedCacheError(
            f"Lost the server ({error}); it keeps the orders that it has."
        ) from None


async def ask_once(state: State, name: str, **fields: Any) -> dict[str, Any]:
    channel, _ = await open_channel(state, "command")
    try:
        return await ask(channel, name, **fields)
    finally:
        channel.close()


async def _read_status(state: State) -> dict[str, Any]:
    channel, fields = await open_channel(state, "status")
    channel.close()
    return fields


async def _watch(state: State, as_json: bool) -> None:
    """Once it has seen the server, it outlasts restarts."""
    live = sys.stdout.isatty() and not as_json

    def show(fields: dict[str, Any]) -> str:
        columns, lines = shutil.get_terminal_size()
        return json.dumps(fields) if as_json else render(fields, (columns, lines))

    text = show(await _read_status(state))
    while True:
        if live:
            print(_CLEAR_SCREEN + text, end="", flush=True)
        else:
            print(text, end="\n" if as_json else "\n\n", flush=True)
        await asyncio.sleep(1)
        try:
            text = show(await _read_status(state))
        except CodedCacheError as error:
            text = json.dumps({"state": "unreachable"}) if as_json else str(error)
