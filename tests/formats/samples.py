"""Reading the files that hold recorded messages and datagrams."""

import json

from codedcache.wire import frames


def lines(path):
    return list(map(json.loads, path.read_text().splitlines()))


def messages(path):
    reader = frames.FrameReader(frames.SERVER_FRAME_BYTES)
    reader.feed(path.read_bytes())
    return [message for message, _ in reader]


def datagrams(path):
    with path.open("rb") as file:
        while size := int.from_bytes(file.read(2)):
            yield memoryview(file.read(size))


def plain(value):
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: plain(field) for name, field in value.items()}
    if isinstance(value, tuple):
        return list(map(plain, value))
    return value.hex() if isinstance(value, bytes) else value
