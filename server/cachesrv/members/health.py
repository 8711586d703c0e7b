"""The last that is known of each machine, which outlasts a restart. This does no I/O."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from codedcache.errors import ProtocolError
from codedcache.names import MAX_NAME_BYTES, as_bytes, as_text
from codedcache.wire.frames import conform
from codedcache.wire.messages import MAX_CAUSE_LENGTH, MAX_PIN_REPORTS, BoxReport, PinReport, Signed

_MOST_PINS_NAMED, _LONGEST_WORD, _FURTHEST_DATE = 10, 40, 1 << 40
"""What is kept of a box's report is bounded, whatever the box sends."""


@dataclass(frozen=True)
class LastKnown:
    report: BoxReport | None = None
    reported_at: int | None = None
    placed: float | None = None
    transport: str | None = None  # How it was last served.
    transport_cause: str | None = None

    @property
    def clock_error(self) -> int | None:
        """The seconds by which its clock was ahead of the server's."""
        if self.report and self.report.version and self.reported_at is not None:
            return self.report.date - self.reported_at
        return None


class Health:
    def __init__(self, record: Mapping[str, Any] | None) -> None:
        """`record` is from `to_record`. Entries that make no sense are left out."""
        self._known: dict[int, LastKnown] = {}
        for client, fields in (record or {}).get("machines", {}).items():
            with suppress(TypeError, ValueError, KeyError, AttributeError, ProtocolError):
                self._known[int(client)] = _read(fields)
        self._entries = {str(client): _entry(known) for client, known in self._known.items()}

    def __getitem__(self, client: int) -> LastKnown:
        return self._known.get(client, _NOTHING)

    def on_report(self, client: int, report: BoxReport, now: float) -> None:
        report = report._replace(
            disk=report.disk[:_LONGEST_WORD],
            cause=report.cause[:MAX_CAUSE_LENGTH],
            unfit_names=tuple(x[:MAX_NAME_BYTES] for x in report.unfit_names[:_MOST_PINS_NAMED]),
            pins=tuple(
                PinReport(pattern[:MAX_NAME_BYTES], state[:_LONGEST_WORD])
                for pattern, state in report.pins[:MAX_PIN_REPORTS]
            ),
            version=report.version[:_LONGEST_WORD],
            date=Signed(max(-_FURTHEST_DATE, min(report.date, _FURTHEST_DATE))),
            hindrance=report.hindrance[:MAX_CAUSE_LENGTH],
        )
        self.update(client, report=report, reported_at=round(now))

    def drop_report(self, client: int) -> None:
        self.update(client, report=None, reported_at=None)

    def update(self, client: int, **fields: Any) -> None:
        """Takes any fields of LastKnown."""
        if not fields.items() <= vars(self[client]).items():
            known = replace(self[client], **fields)
            self._known[client], self._entries[str(client)] = known, _entry(known)

    def forget(self, client: int) -> None:
        self._known.pop(client, None)
        self._entries.pop(str(client), None)

    def to_record(self) -> dict[str, Any]:
        return {"machines": dict(self._entries)}


_NOTHING = LastKnown()


def _entry(known: LastKnown) -> dict[str, Any]:
    if not (report := known.report):
        return dict(vars(known))
    names = list(map(as_text, report.unfit_names))
    pins = [[as_text(pattern), state] for pattern, state in report.pins]
    return vars(known) | {"report": report._asdict() | {"unfit_names": names, "pins": pins}}


def _read(fields: Mapping[str, Any]) -> LastKnown:
    report = None
    if stored := fields["report"]:
        stored = stored | {
            "unfit_names": tuple(map(as_bytes, stored["unfit_names"])),
            "pins": tuple((as_bytes(pattern), state) for pattern, state in stored["pins"]),
        }
        report = conform(BoxReport, tuple(stored[x] for x in BoxReport._fields if x in stored))

    def optional(name: str, kind: type) -> Any:
        return None if fields[name] is None else kind(fields[name])

    return LastKnown(
        report,
        optional("reported_at", int),
        optional("placed", float),
        optional("transport", str),
        optional("transport_cause", str),
    )
