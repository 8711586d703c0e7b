"""The machines of the room: which id each has paired with, its name, and when it was last seen."""

import hmac
import re
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import count
from typing import Any

from cachesrv.planning.columns import MAX_IDS
from cachesrv.planning.sites_file import MAX_SITES
from cachesrv.setup.stored_plan import KnownMachines
from codedcache.errors import CodedCacheError, UsageError
from codedcache.segments import digest
from codedcache.units import counted
from codedcache.wire.levels import Since
from codedcache.wire.machine_names import ID_RANGE, check_name, name_key
from codedcache.wire.messages import FORGOTTEN, Pair, Paired

_MOST_FORGOTTEN = 4096
"""Keys of forgotten machines that are kept: twice the largest fleet."""
_MOST_SHUT_OUT = MAX_SITES
"""Machines that the status can count as shut out."""
_MACHINES_NAMED = 4
"""In one warning, which then still fits two lines of a terminal."""


@dataclass
class Machine:
    name: str | None = None  # Only a paired machine has a name and a key.
    key: str = ""  # The hash of its pairing key, in hex.
    last_seen: int | None = None
    level: int | None = None  # Of the protocol, when it was last seen. Release 1.2 stored none.
    paired_at: int | None = None  # When it last paired, and from where. Release 1.2 stored neither.
    paired_from: str | None = None
    first_invite: str | None = None  # A hash of the secret that its key first paired with.

    def to_record(self) -> dict[str, Any]:
        always = "name", "key", "last_seen"
        return {name: x for name, x in vars(self).items() if name in always or x is not None}


class Roster:
    """Owns which machine has which id. Admission and the operator's commands change it."""

    def __init__(self, record: Mapping[str, Any] | None) -> None:
        # Ids run from 0 to below this, which the server sets once it has its plan. Machines with
        # ids beyond a smaller plan are kept, in case the plan is a mistake.
        self.ids = MAX_IDS
        self._owners: dict[str, int] = {}  # By a key's hash. It is made again when it is wrong.
        self.shut_out: dict[str, str] = {}  # By a key's hash, why that machine is being refused.
        self._forgotten: list[str] = list((record or {}).get("forgotten", ()))  # Keys' hashes.
        # By name, the ids of forgotten machines, which wait for those that replace them.
        self._vacated: dict[str, int] = dict((record or {}).get("vacated", ()))
        self.machines = {
            int(client): Machine(**{x: fields[x] for x in Machine.__annotations__ if x in fields})
            for client, fields in (record or {}).get("machines", {}).items()
        }

    def to_record(self) -> dict[str, Any]:
        machines = {str(k): each.to_record() for k, each in sorted(self.machines.items())}
        return {
            "machines": machines,
            "forgotten": list(self._forgotten),
            "vacated": dict(self._vacated),
        }

    @property
    def out_of_range(self) -> list[int]:
        """The ids of machines that can't connect, since the server now has fewer ids."""
        return sorted(client for client in self.machines if client >= self.ids)

    @property
    def shown_ids(self) -> Sequence[int]:
        """All ids, or in a listed fleet, whose ids are spread thinly, those that are in use."""
        return sorted(self.machines) if self.ids == MAX_IDS else range(self.ids)

    def ids_by_name(self) -> dict[str, int]:
        return {name_key(x.name): client for client, x in self.machines.items() if x.name}

    def known(self) -> KnownMachines:
        old = (k for k, x in self.machines.items() if (x.level or 0) < Since.TOLD_COLUMNS)
        return KnownMachines(self.ids_by_name(), frozenset(old))

    def check_space(self, client: int) -> None:
        """Raises if one more machine would be too many. A known id is no further one."""
        if len(self.machines) >= MAX_SITES and client not in self.machines:
            raise CodedCacheError(
                f"The server has {MAX_SITES:,} machines, which is the most that it takes. "
                "`cachesrv forget` frees a place, and a further beam needs a server of its own."
            )

    def identity(self, client: int) -> str:
        """Names the machine that has this id. A paired one keeps its identity under any id."""
        machine = self.machines.get(client)
        return machine.key if machine and machine.key else f"id {client}"

    def name(self, client: int) -> str | None:
        return self.machines[client].name if client in self.machines else None

    def site(self, client: int) -> str:
        """What the record of plays calls it. No name is a number."""
        return self.name(client) or str(client)

    def label(self, client: int) -> str:
        return f"{name} (id {client})" if (name := self.name(client)) else f"id {client}"

    def labels(self, ids: Sequence[int]) -> str:
        first, more = ", ".join(map(self.label, ids[:_MACHINES_NAMED])), len(ids) - _MACHINES_NAMED
        return f"{first} and {counted(more, 'other')}" if more > 0 else first

    def saw(self, client: int, level: int, now: float) -> None:
        machine = self.machines.setdefault(client, Machine())
        machine.last_seen, machine.level = int(now), level

    def owner_of(self, key: bytes) -> int | None:
        """Hashes are compared, so the time that this takes says nothing about any key."""
        shown = digest(key).hex()
        owner = self._owners.get(shown)
        if owner not in self.machines or self.machines[owner].key != shown:
            self._owners = {machine.key: client for client, machine in self.machines.items()}
        return self._owners.get(shown)

    def check(self, client: int, key: bytes) -> None:
        """Raises unless a machine that shows this key, or none, may use the id."""
        if key and self.owner_of(key) != client:
            raise CodedCacheError(f"{FORGOTTEN}; run `cacheclient pair` to pair it again.")
        if not key and (name := self.name(client)):
            raise CodedCacheError(_taken(client, name))

    def accepts(self, secret: bytes, key: bytes, secrets: Sequence[bytes]) -> bool:
        """`secrets` are the invite's, from the oldest on. An earlier one counts only with a key
        that was paired before it was replaced."""
        at = next((at for at, x in enumerate(secrets) if hmac.compare_digest(x, secret)), None)
        if at is None or at == len(secrets) - 1:
            return at is not None
        owner = self.owner_of(key) if key else None
        later = set(map(invite_hash, secrets[at + 1 :]))
        return owner is not None and self.machines[owner].first_invite not in later

    def was_forgotten(self, key: bytes) -> bool:
        return digest(key).hex() in self._forgotten

    def forget(self, client: int) -> None:
        if name := self.name(client):
            self._vacated[name_key(name)] = client
        if key := self.machines.pop(client).key:
            self._forgotten = [*self._forgotten, key][-_MOST_FORGOTTEN:]
            self.shut_out.pop(key, None)

    def note_shut_out(self, key: bytes, warning: str) -> bool:
        """Keeps the warning until that machine is admitted. Returns whether it is a new one."""
        shown = digest(key).hex()
        if self.shut_out.get(shown) == warning:
            return False
        self.shut_out[shown] = warning
        if len(self.shut_out) > _MOST_SHUT_OUT:
            del self.shut_out[next(iter(self.shut_out))]
        return True

    def note_admitted(self, key: bytes) -> None:
        self.shut_out.pop(digest(key).hex(), None)

    def pair(
        self, key: bytes, ask: Pair, online: Collection[int], choose: Callable[[list[int]], int]
    ) -> Paired:
        """`choose` picks the best of some free ids. Pairing again changes only what is asked."""
        own = self.owner_of(key)
        client = self._id_for(ask, own, online, choose)
        self.check_space(client if own is None else own)
        name = self._free_name(ask.name, own)
        hint = self._replacement_hint(ask.name, own, online)
        if own is not None and own != client:
            self.machines[client] = self.machines.pop(own)
        machine = self.machines.setdefault(client, Machine())
        self._vacated = {
            x: k for x, k in self._vacated.items() if k != client and x != name_key(name)
        }
        machine.name, machine.key = name, digest(key).hex()
        self._forgotten = [each for each in self._forgotten if each != machine.key]
        self.note_admitted(key)
        return Paired(client, name, own != client, hint)

    def resolve(self, text: str) -> list[int]:
        """The machines that `all`, `0-11` or `pc-3,pc-4` mean. Each must have been seen."""
        known = sorted(self.machines)
        names = {name.casefold(): k for k in known if (name := self.name(k))}
        chosen: list[int] = []
        for part in filter(None, map(str.strip, re.split("[,;]", text))):
            if part.casefold() in names:
                chosen.append(names[part.casefold()])
            elif part.casefold() == "all":
                chosen += known
            elif match := ID_RANGE.fullmatch(part):
                ids = range(int(match[1]), int(match[2] or match[1]) + 1)
                if (unknown := next((k for k in ids if k not in known), None)) is not None:
                    raise UsageError(f"No machine has id {unknown}; `cachesrv status` lists them.")
                chosen += ids
            else:
                near = get_close_matches(part.casefold(), names, n=1)
                advice = f"did you mean '{near[0]}'?" if near else "`cachesrv status` lists them."
                raise UsageError(f"There is no machine '{part}'; {advice}")
        if not chosen:
            raise UsageError(f"'{text}' means no machine; `cachesrv status` lists them.")
        return list(dict.fromkeys(chosen))

    def _id_for(
        self,
        ask: Pair,
        own: int | None,
        online: Collection[int],
        choose: Callable[[list[int]], int],
    ) -> int:
        if own is not None and own < self.ids and ask.client in (own, -1):
            return own
        if ask.client >= self.ids:
            raise UsageError(
                f"Id {ask.client} is out of range; this server has ids 0 to {self.ids - 1}."
            )
        if ask.client >= 0:
            if name := self.name(ask.client):
                raise CodedCacheError(_taken(ask.client, name))
            if ask.client in online:
                raise CodedCacheError(f"Id {ask.client} is in use; stop that client, or drop --id.")
            return ask.client
        vacated = self._vacated.get(name_key(ask.name))
        for client in ask.preferred if vacated is None else (*ask.preferred, vacated):
            if client < self.ids and not self.name(client) and client not in online:
                return client
        # An id that has been used with --id is some machine's, though that has not paired.
        if free := [client for client in range(self.ids) if client not in self.machines]:
            return choose(sorted(set(free).difference(self._vacated.values())) or free)
        advice = self._replacement_hint(ask.name, own, online) or (
            "Restart the server with --extra-clients N, which keeps every cache, or with more "
            "--clients, which codes better but places every cache again. `cachesrv forget` frees "
            "an id."
        )
        raise CodedCacheError(f"The room is full: all {self.ids} ids are taken. {advice}")

    def _replacement_hint(self, name: str, own: int | None, online: Collection[int]) -> str:
        """For a new machine with the name of one that is off, as after a disk was imaged anew."""
        for client, machine in self.machines.items() if own is None else ():
            same_name = machine.name and machine.name.casefold() == name.casefold()
            if same_name and client not in online:
                return (
                    f"The server already has a {self.label(client)}. If this machine replaces "
                    f"it, run `cachesrv forget {shlex.quote(name)}` on the server, and then "
                    f"`cacheclient pair INVITE --name {shlex.quote(name)}` here."
                )
        return ""

    def _free_name(self, name: str, own: int | None) -> str:
        """Machines from one image often have one host name, so a number tells them apart."""
        check_name(name, "give another --name")
        taken = {key for key, client in self.ids_by_name().items() if client != own}
        numbered = (name if n == 1 else f"{name}-{n}" for n in count(1))
        return next(each for each in numbered if name_key(each) not in taken)


def invite_hash(secret: bytes) -> str:
    return digest(secret)[:8].hex()


def _taken(client: int, name: str) -> str:
    return (
        f"Id {client} is paired with the machine '{name}'; run `cacheclient pair` without --id "
        f"for a free one, or free it on the server with `cachesrv forget {client}`."
    )
