"""The recorded messages of every level. A new kind or field needs a new sample beside them."""

from pathlib import Path
from typing import get_args, get_type_hints

import pytest

from codedcache.wire import frames
from codedcache.wire.messages import KINDS
from formats.samples import lines, messages, plain

FOLDERS = [Path(__file__).parent / "v1", *sorted(Path(__file__).parent.glob("level*"))]


def _sampled(kind, fields):
    """Each class and field in a sample, at any depth. A default is never sent, so it is none."""
    yield kind.__name__
    for name, value in fields.items():
        if name not in kind._field_defaults or value != plain(kind._field_defaults[name]):
            yield f"{kind.__name__}.{name}"
        for part in _parts(kind, name):
            for each in value:
                yield from _sampled(part, each)


def _declared(kind):
    yield kind.__name__
    for name in kind._fields:
        yield f"{kind.__name__}.{name}"
        for part in _parts(kind, name):
            yield from _declared(part)


def _parts(kind, name):
    """The class of a field's entries, if it is a list of records."""
    return [each for each in get_args(get_type_hints(kind)[name]) if hasattr(each, "_fields")]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_every_message_keeps_its_meaning_and_its_bytes(folder):
    found = messages(folder / "messages.frames")
    for message, (kind, fields) in zip(found, lines(folder / "messages.jsonl"), strict=True):
        assert type(message).__name__ == kind
        assert {name: plain(getattr(message, name)) for name in fields} == fields
    assert b"".join(map(frames.pack, found)) == (folder / "messages.frames").read_bytes()


def test_every_field_of_every_message_has_a_sample():
    kinds = {kind.__name__: kind for kind in KINDS.values()}
    samples = (each for folder in FOLDERS for each in lines(folder / "messages.jsonl"))
    sampled = {each for name, fields in samples for each in _sampled(kinds[name], fields)}
    assert {each for kind in KINDS.values() for each in _declared(kind)} - sampled == set()
