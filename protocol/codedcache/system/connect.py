"""Opening an authenticated connection to a server."""

import asyncio
import hashlib
import ssl
from functools import cache
from typing import Any

from codedcache.errors import CodedCacheError, Disconnected, UsageError
from codedcache.system.channel import Channel, reason
from codedcache.wire import frames
from codedcache.wire.invite import Invite
from codedcache.wire.messages import LEVEL, VERSION, Hello, Message, Refused

_CONNECT_SECONDS = 4  # Enough for TCP to repeat a lost SYN twice, after 1 s and after 3 s.
_LONGEST_REFUSAL = 1000  # In characters. The rest of a server's refusal is not shown.
_UNKNOWN_ROLE = f"The server speaks protocol {VERSION}; upgrade codedcache."
"""The refusal that a server of our protocol version gives to a role that it is too old to know."""
OLD_SERVER = (
    "The server runs release 1.0, which can't do this; "
    "upgrade codedcache on the server, and restart it."
)


@cache
def _tls_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE  # The fingerprint takes the place of an authority.
    return context


async def connect(
    invite: Invite, role: str, client: int = 0, token: bytes = b"", **more: Any
) -> Channel:
    """Connects, checks the server's certificate against the invite, and only then sends Hello.

    Hello holds the invite's secret. `more` sets its further fields.
    """
    context = _tls_context()
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            _, channel = await asyncio.get_running_loop().create_connection(
                lambda: Channel(context, frames.SERVER_FRAME_BYTES), invite.host, invite.port
            )
    except TimeoutError:
        raise Disconnected("no answer") from None
    except OSError as error:
        raise Disconnected(reason(error)) from None
    except UnicodeError as error:
        raise Disconnected(str(error)) from None
    try:
        if hashlib.sha256(await channel.certificate()).digest() != invite.fingerprint:
            raise CodedCacheError(
                f"The server at {invite.address} has another certificate than the invite names; "
                "get a fresh invite with `cachesrv invite`."
            )
    except BaseException:
        channel.close()
        raise
    hello = Hello(VERSION, invite.secret, role, client, token, LEVEL)
    channel.send(hello._replace(**more))
    return channel


async def receive(channel: Channel) -> Message:
    """The next message. A refusal is raised as the error that it stands for."""
    message = await channel.receive()
    if isinstance(message, Refused):
        if message.text == _UNKNOWN_ROLE:
            raise CodedCacheError(OLD_SERVER)
        kinds = {"usage": UsageError, "busy": Disconnected}
        raise kinds.get(message.cause, CodedCacheError)(message.text[:_LONGEST_REFUSAL])
    return message
