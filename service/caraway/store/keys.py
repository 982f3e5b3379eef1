"""The key file, which is kept apart from the database."""

import json
import os
import secrets
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from caraway.errors import Invalid, KeyUnavailable
from caraway.ledger.entry import timestamp
from caraway.ledger.notes import PublicKey, Signer

FILE_FORMAT = 1
NONCE_BYTES = 12
MOST_FILE_BYTES = 1 << 20


class Key:
    """One to encrypt with and one to sign with, known together by the second's id."""

    def __init__(self, fields: dict[str, str]) -> None:
        self.fields = fields
        self.created_at = fields["created_at"]
        self.signer = Signer(b64decode(fields["signing"]))
        self._cipher = AESGCM(b64decode(fields["encryption"]))
        self.id = self.signer.public.id.hex()

    @classmethod
    def new(cls) -> "Key":
        signing = b64encode(secrets.token_bytes(32)).decode()
        encryption = b64encode(secrets.token_bytes(32)).decode()
        return cls({"created_at": timestamp(), "signing": signing, "encryption": encryption})

    def encrypt(self, plain: bytes, purpose: str) -> str:
        """The result opens only for the same `purpose`, so it cannot be moved to another row."""
        nonce = secrets.token_bytes(NONCE_BYTES)
        encrypted = self._cipher.encrypt(nonce, plain, purpose.encode())
        return f"{self.id}:{b64encode(nonce + encrypted).decode()}"

    def decrypt(self, stored: str, purpose: str) -> bytes | None:
        key_id, _, text = stored.partition(":")
        if key_id != self.id:
            return None
        try:
            data = b64decode(text)
            return self._cipher.decrypt(data[:NONCE_BYTES], data[NONCE_BYTES:], purpose.encode())
        except (ValueError, InvalidTag):
            return None


class Keyring:
    """The last key is in use. The earlier ones stay, for old receipts and old backups."""

    def __init__(self, keys: list[Key]) -> None:
        self.keys = keys
        self.current = keys[-1]

    @property
    def public_keys(self) -> list[PublicKey]:
        return [key.signer.public for key in self.keys]

    def decrypt(self, stored: str, purpose: str) -> bytes | None:
        for key in self.keys:
            if plain := key.decrypt(stored, purpose):
                return plain
        return None

    def text(self) -> str:
        return json.dumps({"caraway_keys": FILE_FORMAT, "keys": [key.fields for key in self.keys]}, indent=1) + "\n"


class _ParsedKeyFile(NamedTuple):
    data: bytes
    keyring: Keyring


class KeyFile:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._last: _ParsedKeyFile | None = None

    def read(self) -> Keyring:
        """Asks the disk every time, so that a rotation holds at once. The same contents give the same object."""
        try:
            with open(self.path, "rb", buffering=0) as file:
                data = file.read(min(os.fstat(file.fileno()).st_size, MOST_FILE_BYTES))
        except OSError as error:
            raise KeyUnavailable.because(
                f"the file named by CARAWAY_KEY_FILE cannot be read ({error.strerror})"
            ) from None
        last = self._last
        if last is None or last.data != data:
            last = _ParsedKeyFile(data, _parse(data))
            self._last = last
        return last.keyring

    def create(self) -> Keyring:
        keyring = Keyring([Key.new()])
        with self._replacement() as (file, temporary):
            _write(file, keyring)
            try:
                os.link(temporary, self.path)
            except FileExistsError:
                raise Invalid.field(str(self.path), "exists already, and its keys must not be lost") from None
        return keyring

    def rotate(self) -> Keyring:
        with self._replacement() as (file, temporary):
            keyring = Keyring([*self.read().keys, Key.new()])
            old = self.path.stat()
            if hasattr(os, "fchown"):
                # The service may run as another user than this command.
                os.fchown(file, old.st_uid, old.st_gid)
                os.fchmod(file, old.st_mode)
            _write(file, keyring)
            os.replace(temporary, self.path.resolve())
        return keyring

    @contextmanager
    def _replacement(self) -> Iterator[tuple[int, Path]]:
        """A new file beside this one. There is only ever one, so two rotations cannot lose each other's key."""
        target = self.path.resolve()
        temporary = target.with_name(f"{target.name}.new")
        try:
            file = os.open(temporary, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
            try:
                yield file, temporary
                _sync_folder(target.parent)
            finally:
                # After a rename, the name may be another command's already.
                ours = temporary.exists() and os.path.samestat(os.fstat(file), temporary.stat())
                os.close(file)
                if ours:
                    temporary.unlink()
        except FileExistsError:
            raise Invalid.field(str(temporary), "exists: remove it, unless another command is changing keys") from None
        except OSError as error:
            raise Invalid.field(str(self.path), f"cannot be written: {error.strerror}") from None


def _parse(data: bytes) -> Keyring:
    try:
        fields = json.loads(data)
        if fields["caraway_keys"] == FILE_FORMAT:
            return Keyring([Key(key_fields) for key_fields in fields["keys"]])
    except (ValueError, LookupError, TypeError):
        pass
    raise KeyUnavailable.because("the file named by CARAWAY_KEY_FILE is not a key file that this release can read")


def _write(file: int, keyring: Keyring) -> None:
    with open(file, "w", closefd=False) as stream:
        stream.write(keyring.text())
    os.fsync(file)


def _sync_folder(folder: Path) -> None:
    """A key must be safe on disk before anything is encrypted with it."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
