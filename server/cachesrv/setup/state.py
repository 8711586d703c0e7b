"""The server's state folder: identity, secrets, plan and totals. docs/formats.md describes it."""

import datetime
import hashlib
import json
import logging
import os
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

from codedcache.errors import CodedCacheError, StorageError
from codedcache.system import files
from codedcache.wire.invite import SECRET_BYTES, Invite

log = logging.getLogger(__name__)

FORMAT = 1


class State:
    """The state folder, with its JSON records. A server locks it; other commands do not."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder or files.state_home() / "server"
        self.index_path = self.folder / "index.sqlite"
        self.plays_path = self.folder / "plays.sqlite"
        self._identity = self.folder / "identity.pem"

    def lock(self) -> Any:
        """Takes the folder for this process, creating what a first start lacks."""
        import filelock

        with files.explained(f"use the state folder {self.folder}"):
            files.make_folder(self.folder, 0o700)
            lock = filelock.FileLock(self.folder / "lock", mode=0o600, thread_local=False)
            try:
                lock.acquire(blocking=False)
            except filelock.Timeout:
                raise CodedCacheError(
                    f"Another server is using the state folder {self.folder}; "
                    "stop it, or give this one its own --state-dir."
                ) from None
            try:
                if not self._identity.exists():
                    files.write_file(self._identity, _new_identity())
                if not (self.folder / "secrets.json").exists():
                    self.rotate()
            except BaseException:
                lock.release()
                raise
        return lock

    def read(self, name: str, **kinds: type) -> dict[str, Any] | None:
        return files.read_record(self.folder / f"{name}.json", FORMAT, **kinds)

    def read_if_intact(self, name: str, **kinds: type) -> dict[str, Any] | None:
        """Like `read`, for a record that the server can do without: a damaged one gives None."""
        try:
            return self.read(name, **kinds)
        except files.Damaged:
            log.warning("%s.json in %s is damaged, so it starts afresh.", name, self.folder)
            return None

    def update(self, name: str, fields: dict[str, Any]) -> None:
        """Writes the record only if it differs, so that a server can start on a full disk."""
        with suppress(StorageError):
            if self.read(name) == json.loads(json.dumps({"format": FORMAT, **fields})):
                return
        self.write(name, fields)

    def write(self, name: str, fields: dict[str, Any]) -> None:
        with files.explained(f"write to the state folder {self.folder}"):
            files.write_record(self.folder / f"{name}.json", FORMAT, fields)

    def secret(self, kind: str) -> bytes:
        """The secret for "invite" or for "status". Clients never get the second."""
        record = self.read("secrets", invite=str, status=str) or {}
        return self._parse_secret(record.get(kind))

    def invite_secrets(self) -> list[bytes]:
        """From the oldest that paired machines may still use, to that of the current invite."""
        record = self.read("secrets", invite=str, status=str) or {}
        earlier = record.get("earlier", [])
        return [
            *map(self._parse_secret, earlier if type(earlier) is list else [None]),
            self._parse_secret(record.get("invite")),
        ]

    def rotate(self, keep_paired: bool = False) -> None:
        secrets: dict[str, Any] = {k: os.urandom(SECRET_BYTES).hex() for k in ("invite", "status")}
        if keep_paired:
            secrets["earlier"] = [secret.hex() for secret in self.invite_secrets()]
        self.write("secrets", secrets)

    def _parse_secret(self, text: Any) -> bytes:
        with suppress(TypeError, ValueError):
            if len(secret := bytes.fromhex(text)) == SECRET_BYTES:
                return secret
        raise StorageError(
            f"The secrets in {self.folder} are damaged; run `cachesrv invite --rotate`."
        )

    def fingerprint(self) -> bytes:
        try:
            text = self._identity.read_text()
            certificate = ssl.PEM_cert_to_DER_cert(text[text.index(ssl.PEM_HEADER) :])
        except (OSError, ValueError):
            raise self._damaged_identity() from None
        return hashlib.sha256(certificate).digest()

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.num_tickets = 0
        try:
            context.load_cert_chain(self._identity)
        except OSError:
            raise self._damaged_identity() from None
        return context

    def address(self) -> tuple[str, int] | None:
        """Where the server listens, or last listened."""
        record = self.read("address", host=str, port=int)
        return (record["host"], record["port"]) if record else None

    def invite(self, kind: str = "invite") -> Invite:
        if not (address := self.address()):
            raise CodedCacheError(
                f"No server has run with the state folder {self.folder}; "
                "start `cachesrv serve` first and let it make its plan, or give its --state-dir."
            )
        return Invite(*address, self.fingerprint(), self.secret(kind))

    def operator_invite(self) -> Invite:
        """An invite with the operator's secret, and the server's address in place of a name."""
        invite, record = self.invite("status"), self.read("address") or {}
        return invite._replace(host=record.get("bound") or invite.host)

    def _damaged_identity(self) -> StorageError:
        return StorageError(
            f"{self._identity} is damaged or unreadable; restore it, "
            "or delete it and hand out new invites."
        )


def _new_identity() -> bytes:
    """A key and its self-signed certificate. Clients pin it, so name and dates do not matter."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "codedcache")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime.datetime(2000, 1, 1),
        not_valid_after=datetime.datetime(9999, 12, 31),
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return private + certificate.public_bytes(pem)
