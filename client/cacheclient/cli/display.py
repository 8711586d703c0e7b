"""What `ls` and `join` print for people."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from codedcache.collation import sort_key
from codedcache.names import as_bytes, as_text, select, spelling
from codedcache.system.terminal import table
from codedcache.units import counted, format_size, printable

_FILES_NAMED = 10
"""`join` names up to this many files. A longer list would push its warnings off a small screen."""


class ListedItem(NamedTuple):
    """A file, or the total of a folder, whose name then ends in a slash."""

    name: bytes
    size: int
    cached_bytes: float = 0
    files: int = 1

    @property
    def is_folder(self) -> bool:
        return self.name.endswith(b"/")

    @property
    def contents(self) -> str:
        return counted(self.files, "file") if self.is_folder else ""


def by_folder(files: Iterable[ListedItem], folder: bytes) -> list[ListedItem]:
    """What lies directly in a folder, whose name is empty for the top or ends in a slash."""
    groups: dict[bytes, list[ListedItem]] = {}
    for file in files:
        if file.name.startswith(folder):
            part, slash, _ = file.name.removeprefix(folder).partition(b"/")
            groups.setdefault(folder + part + slash, []).append(file)
    return [total(group, name) for name, group in groups.items()]


def in_order(entries: Iterable[ListedItem]) -> list[ListedItem]:
    return sorted(entries, key=lambda entry: sort_key(entry.name))


def total(entries: Sequence[ListedItem], name: bytes = b"") -> ListedItem:
    return ListedItem(
        name,
        sum(entry.size for entry in entries),
        sum(entry.cached_bytes for entry in entries),
        sum(entry.files for entry in entries),
    )


def listing_text(listing: dict[str, Any], demands: list[bytes], recursive: bool) -> str:
    """`listing` is what `ls --json` prints for those demands."""
    files = sorted(
        ListedItem(as_bytes(file["name"]), file["size"], file["size"] * file["cached"])
        for file in listing["files"]
    )
    entries = in_order(files if recursive else _asked_for(files, demands or [b""]))
    cached = "Cached" if listing["id"] is None else f"Cached (id {listing['id']})"
    rows = [("Size", cached, "Name")]
    for entry in entries:
        note = f" ({entry.contents})" if entry.is_folder else ""
        rows.append((format_size(entry.size), _percent_cached(entry), as_text(entry.name) + note))
    overall = total(files)
    summary = f"Total: {counted(overall.files, 'file')}, {format_size(overall.size)}"
    if not files:
        return f"{summary}."
    return f"{table(rows, '>><')}\n{summary}, {_percent_cached(overall)} cached."


def _asked_for(files: list[ListedItem], demands: list[bytes]) -> set[ListedItem]:
    """The files must be sorted by the bytes of their names."""
    by_name = {file.name: file for file in files}
    names = list(by_name)
    entries: set[ListedItem] = set()
    for demand in demands:
        meant = spelling(names, demand)
        folder = meant + b"/" if meant else b""
        matches = [by_name[name] for name in select(names, meant)]
        entries.update(by_folder(matches, folder) or matches)
    return entries


def _percent_cached(entry: ListedItem) -> str:
    """How much of its share is cached. It is rounded down, so that only all of it reads 100%."""
    return f"{int(100 * (entry.cached_bytes / entry.size))}%" if entry.size else "100%"


def fetch_text(result: dict[str, Any]) -> str:
    """`result` is what `join --json` prints. The text is empty if no file was verified."""
    files = [file for file in result["files"] if file["verified"]]
    if len(files) <= _FILES_NAMED:
        return "\n".join(map(_verified_line, files))
    size = format_size(sum(file["size"] for file in files))
    folder = os.path.commonpath([os.path.dirname(file["path"]) for file in files])
    where = printable(folder) if folder else "this folder"
    present = sum(not file["fetched"] for file in files)
    note = f", {present:,} of them already there" if present else ""
    return f"Verified {counted(len(files), 'file')} ({size}) in {where}{note}."


def packets_text(result: dict[str, Any]) -> str:
    """Where the packets of a `join` came from. The text is empty if it needed none."""
    cached, decoded, uncoded = (result[f"packets_{x}"] for x in ("cached", "decoded", "uncoded"))
    if not (needed := cached + decoded + uncoded):
        return ""
    rest = f", and received {uncoded:,} uncoded" if uncoded else ""
    return (
        f"Of {counted(needed, 'packet')}, it had {cached:,} cached and decoded {decoded:,}{rest}."
    )


def _verified_line(file: dict[str, Any]) -> str:
    note = format_size(file["size"]) + ("" if file["fetched"] else ", already there")
    return f"Verified {printable(file['path'])} ({note})"
