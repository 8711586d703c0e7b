"""What `cacheclient pair` remembers, so that no command needs --id or --invite.

The record holds a key for each server, which shows that server that this is the paired machine.
It also holds where it was written, which shows a cloned disk.
"""

import socket
import uuid
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from codedcache.errors import CodedCacheError
from codedcache.system import files

FORMAT = 1
_RECORD = "pairing.json"
_MADE_UP = 1 << 40
"""The bit that `uuid.getnode` sets when it finds no network card."""


@dataclass
class Pairing:
    key: str
    client: int | None = None  # None until the server has answered.
    name: str = ""
    invite: str | None = None  # None for this user's own server, whose invite may change.


@dataclass
class MachineIdentity:
    host: str
    card: int | None  # A network card's address.
    home: str

    @classmethod
    def here(cls) -> Self:
        card = uuid.getnode()
        return cls(socket.gethostname(), None if card & _MADE_UP else card, _home())

    def is_elsewhere(self) -> bool:
        """Renaming a machine, changing its card or moving the folder alone makes no clone."""
        if self.home != _home() and _holds_another_record(Path(self.home)):
            return True
        return self.host != socket.gethostname() and self.card not in (None, self.here().card)


@dataclass
class Pairings:
    servers: dict[str, Pairing] = field(default_factory=dict)  # By fingerprint, in hex.
    latest: str = ""
    machine: MachineIdentity | None = None
    replaced: dict[str, str] = field(default_factory=dict)  # For a rebuilt server, its forerunner.

    @classmethod
    def load(cls) -> Self:
        path = files.state_home() / _RECORD
        if not (record := files.read_record(path, FORMAT, servers=dict, latest=str, made=dict)):
            return cls()
        try:
            servers = {key: Pairing(**each) for key, each in record["servers"].items()}
            for each in servers.values():
                bytes.fromhex(each.key)
            replaced = {
                x: bytes.fromhex(y).hex() for x, y in dict(record.get("replaced", {})).items()
            }
            return cls(servers, record["latest"], MachineIdentity(**record["made"]), replaced)
        except (TypeError, ValueError):
            raise files.Damaged(f"{path} is damaged; delete it, and pair again.") from None

    def save(self) -> None:
        home = files.state_home()
        servers = {key: asdict(each) for key, each in self.servers.items()}
        record = {"servers": servers, "latest": self.latest, "made": asdict(MachineIdentity.here())}
        with files.explained(f"write to {home}"):
            files.make_folder(home, 0o700)
            files.write_record(home / _RECORD, FORMAT, record | {"replaced": self.replaced})

    @staticmethod
    def stored_bytes() -> bytes | None:
        """The record as it is, for `restore`."""
        path = files.state_home() / _RECORD
        return path.read_bytes() if path.exists() else None

    @staticmethod
    def restore(stored: bytes | None) -> None:
        path = files.state_home() / _RECORD
        with files.explained(f"write {path}"):
            if stored is None:
                path.unlink(missing_ok=True)
            else:
                files.write_file(path, stored)

    def replaced_by(self, fingerprint: bytes) -> list[bytes]:
        """The server's forerunners, from the latest back."""
        chain = [fingerprint.hex()]
        while (earlier := self.replaced.get(chain[-1])) and earlier not in chain:
            chain.append(earlier)
        return list(map(bytes.fromhex, chain[1:]))

    def current(self) -> Pairing | None:
        return self.servers.get(self.latest)

    def key(self, fingerprint: bytes, client: int) -> bytes:
        """Empty unless this machine is paired with that server under that id."""
        pairing = self.servers.get(fingerprint.hex())
        if not pairing or pairing.client != client:
            return b""
        self.refuse_clone(pairing)
        return bytes.fromhex(pairing.key)

    def refuse_clone(self, pairing: Pairing) -> None:
        if self.machine and self.machine.is_elsewhere():
            raise CodedCacheError(
                f"This disk is a clone of {pairing.name} (id {pairing.client}); run "
                "`cacheclient pair --new` here for an id of its own, or "
                f"`cacheclient pair --id {pairing.client}` if it replaces that machine."
            )


def _home() -> str:
    return str(files.state_home().resolve())


def _holds_another_record(home: Path) -> bool:
    """A folder that is only mounted in two places has one record."""
    try:
        return not (home / _RECORD).samefile(files.state_home() / _RECORD)
    except OSError:
        return False
