"""Peers that speak the protocol by hand, and seeded messages of any kind for them to send."""

import asyncio
import os
import socket
import ssl
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import get_args, get_origin

from cachesrv import Server
from cachesrv.setup.state import State
from codedcache import CodedCacheError
from codedcache.system.connect import connect, receive
from codedcache.wire import frames
from codedcache.wire import messages as m
from rig import MIB

EXTREMES = 0, 1, 2, 255, 1 << 16, (1 << 31) - 1, 1 << 32, 1 << 62, (1 << 63) - 1
TEXTS = "", "x", "silent", "slow", "aside", "busy", "\x1b[2J\n", "é" * 70


def invite_of(rig, kind="invite"):
    return State(rig.state).invite(kind)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def embedded(rig, **options):
    """A server in this process, which starts sooner and whose limits a test can shorten."""
    if not any(rig.library.iterdir()):
        rig.fill(1, 1)
    options = {"clients": 2, "port": 0, "settle": 0, "state_dir": rig.state} | options
    return Server(rig.library, **options)


async def member(invite, role="join", client=1, **more):
    channel = await connect(invite, role, client, **more)
    assert isinstance(await receive(channel), m.Welcome)
    return channel


async def expect(channel, kind):
    while not isinstance(message := await receive(channel), kind):
        pass
    return message


async def catalogue(channel):
    channel.send(m.Find((b"",)))
    files, more = [], True
    while more:
        page = await expect(channel, m.Found)
        files, more = [*files, *page.files], page.more
    return files


async def ending(channel):
    """Reads to the end, and returns the error that stands for it."""
    try:
        while True:
            await receive(channel)
    except CodedCacheError as error:
        channel.close()
        return error


async def bare_tls(invite, version=ssl.TLSVersion.TLSv1_3):
    """A reader and a writer with no heartbeats, no limits and no Hello."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = version
    return await asyncio.open_connection(invite.host, invite.port, ssl=context)


def hello(invite, role="join", client=1):
    return frames.pack(m.Hello(m.VERSION, invite.secret, role, client, b"", m.LEVEL))


async def flood(writer, data, most, patience=1):
    """Writes the data over and over until it is no longer taken, and returns the bytes taken."""
    sent = 0
    with suppress(OSError):  # TimeoutError is one.
        while sent < most:
            writer.write(data)
            await asyncio.wait_for(writer.drain(), patience)
            sent += len(data)
    return sent


def memory(pid, field="VmHWM"):
    """By default the most that the process has held."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    (kilobytes,) = (line.split()[1] for line in lines if line.startswith(field))
    return int(kilobytes) << 10


@contextmanager
def capped_memory(pid=None, more=512 * MIB):
    """Threads' stacks count too, so the cap is far above what a process ever touches."""
    import resource

    pid = pid or os.getpid()
    before = resource.prlimit(pid, resource.RLIMIT_DATA)
    resource.prlimit(pid, resource.RLIMIT_DATA, (memory(pid, "VmData") + more, before[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_DATA, before)


class Babbler:
    """Makes well-formed messages. `known` has telling values for fields, by the field's name."""

    def __init__(self, random, known):
        self.random = random
        self.known = known

    def make(self, kind, name=""):
        random = self.random
        if get_origin(kind) is tuple:
            count = random.choice([0, 1, 1, 2, 2, 5])
            return tuple(self.make(get_args(kind)[0], name) for _ in range(count))
        if hasattr(kind, "_fields"):
            return kind(*(self.make(each, field) for field, each in kind.__annotations__.items()))
        kind = get_origin(kind) or kind
        fitting = [
            x for x in self.known.get(name, ()) if type(x) is (int if kind is m.Signed else kind)
        ]
        if fitting and random.random() < 0.85:
            return random.choice(fitting)
        if kind is bytes:
            return random.randbytes(random.choice([0, 0, 0, 1, 6, 16, 32, 32, 32, 64, 64, 320]))
        choices = {
            int: EXTREMES,
            m.Signed: (*EXTREMES, -1, -1, -1, -(1 << 63), (1 << 64) - 1),
            bool: (False, True),
            str: TEXTS,
            dict: ({}, {"x": None}),
        }
        return random.choice(choices[kind])

    def mutate(self, message):
        """The message with one field made anew."""
        if not message._fields:
            return message
        name = self.random.choice(message._fields)
        return message._replace(**{name: self.make(type(message).__annotations__[name], name)})
