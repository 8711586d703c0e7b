"""A delivery beside the theory: R·F, what was sent, and why the two differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from codedcache.coding.rounds import RoundCode
from codedcache.schemes.plan import Plan
from codedcache.units import counted

_VISIBLE = Fraction(1, 2000)
"""A smaller part of R·F does not show in a ratio with three decimals."""


def describe_scheme(plan: Plan) -> str:
    t = f"{plan.K * plan.mean_cache}" + " on average" * (plan.mean_cache < plan.cache)
    R = f"{plan.R}" + f" = {float(plan.R):.3f}" * (plan.R.denominator > 1)
    return f"{plan.describe()}: K = {plan.K}, t = {t}, F = {plan.F:,}, R = {R}"


@dataclass
class RoundTally:
    """How the rounds of one delivery depart from the theory's, in which all K clients hold their
    shares and want different files of one size."""

    partial: int = 0  # Rounds that lacked some of the K clients.
    repeating: int = 0  # Rounds in which several clients got the same segments.
    uncached: int = 0  # Rounds in which a client lacked its share.
    unpadded_bytes: Fraction = Fraction(0)  # R times the mean size of a demand, over all rounds.

    def add(self, code: RoundCode, clients: int, K: int, R: Fraction) -> None:
        demands = code.demands.values()
        self.partial += clients < K
        self.repeating += len({demand.segments for demand in demands}) < clients
        self.uncached += any(demand.uncached for demand in demands)
        demanded = sum(code.segments[i].size for demand in demands for i in demand.segments)
        self.unpadded_bytes += R * Fraction(demanded, len(demands))


def measurement(report: dict[str, Any], tally: RoundTally, max_wait: float | None) -> Iterator[str]:
    """The lines that follow a delivery. `max_wait` is given if that time ran out before it."""
    rounds, bound = report["rounds"], report["bound_bytes"]

    def of_bound(size: int) -> str:
        return f"{counted(size, 'byte')}" + (f", {size / bound:.3f} of R·F" if bound else "")

    each = counted(report["transmissions"], "packet")
    in_all = f"{each} a round" + (f", {rounds * report['transmissions']:,} in all" * (rounds > 1))
    yield f"R·F:           {in_all}; {counted(bound, 'byte')} in {counted(rounds, 'round')}"
    sent = counted(report["packets"], "packet")
    yield f"Coded payload: {sent}; {of_bound(report['coded_bytes'])}"
    yield f"On the wire:   {of_bound(report['wire_bytes'])}"
    yield from _payload_causes(report, tally, max_wait)
    yield from _wire_causes(report)


def _payload_causes(
    report: dict[str, Any], tally: RoundTally, max_wait: float | None
) -> Iterator[str]:
    def in_rounds(count: int) -> str:
        return f"in {count:,} of {counted(report['rounds'], 'round')}"

    K, present, bound = report["K"], len(report["clients"]), report["bound_bytes"]
    if present < K:
        advice = "" if max_wait is None else (
            f" It began {max_wait:g} s after the first had asked; raise --max-wait to gather more."
        )  # fmt: skip
        yield f"Absent clients: only {present} of {K} took part, and R·F is for all.{advice}"
    elif tally.partial:
        on_tcp = "were on TCP, " * any(each["tcp_fallback"] for each in report["clients"])
        yield (
            f"Absent clients: some were missing {in_rounds(tally.partial)}, as they {on_tcp}asked "
            "late or had less to fetch."
        )
    if tally.repeating and report["coded_bytes"] != bound:
        yield f"Repeated demands: clients wanted the same bytes {in_rounds(tally.repeating)}."
    if tally.uncached:
        yield (
            f"Stale caches: {in_rounds(tally.uncached)}, clients that lacked their shares were "
            "sent uncoded packets, which count in the payload."
        )
    padding = bound - tally.unpadded_bytes
    explained = tally.partial or tally.repeating or tally.uncached or report["unicast_bytes"]
    if padding > _VISIBLE * bound or (padding and report["coded_bytes"] != bound and not explained):
        yield (
            f"Padding: R × the mean demand is {counted(round(tally.unpadded_bytes), 'byte')}, "
            "but R·F pads every demand to F packets as long as the round's longest. An X_T of "
            "shorter ones is sent short."
        )


def _wire_causes(report: dict[str, Any]) -> Iterator[str]:
    if repair := report["repair_bytes"]:
        yield f"Repair: {counted(repair, 'byte')} were sent again for lost datagrams."
    if unicast := report["unicast_bytes"]:
        ids = ", ".join(str(each["id"]) for each in report["clients"] if each["tcp_fallback"])
        who = f"to id {ids}, off the multicast" if ids else "for what did not decode"
        yield f"TCP: {counted(unicast, 'byte')} went uncoded {who}."
    if rest := report["wire_bytes"] - report["coded_bytes"] - repair - unicast:
        yield f"Headers, encryption and control messages: {counted(rest, 'byte')}."
