"""Tokens for the API and the console. Only their hashes are kept.

They are in a file and not in the store, so that a switch can still ask about a call while that is down.
A token is 256 random bits, so a plain hash is enough: there is nothing to guess.
"""

import fcntl
import hashlib
import hmac
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import msgspec

from rater.errors import ConflictError, FieldError, NotFoundError, RaterError
from rater.ledger.history import leave_change, new_change
from rater.machine.disk import sync
from rater.readers.tomlfile import suggest
from rater.units.times import now_us

TOKENS_FORMAT = 1
TOKENS_FILE = "tokens.json"
FIRST_NAME = "admin"
FIRST_FILE = "admin.token"

Role = Literal["admin", "read-only", "calls-only", "customer"]
_RELEASE_1_ROLES = ("admin", "read-only")


class Token(msgspec.Struct, frozen=True, omit_defaults=True):
    name: str
    role: Role
    sha256: str
    created_us: int
    account: str = ""  # the one that a customer's token sees


class _Stored(msgspec.Struct, omit_defaults=True):
    format: int
    tokens: list[Token]
    # Release 1 skips this key. Among `tokens`, a role that it does not know would lock everyone out.
    limited_tokens: list[Token] = []
    first_is_due: bool = False  # tokens were added before the daemon's first start


class Tokens:
    """Follows the file, so that a token works, or stops working, from the next request."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / TOKENS_FILE
        self.first_path = data_dir / FIRST_FILE
        self._content = b""
        self._stored = _Stored(TOKENS_FORMAT, [])

    def all(self) -> list[Token]:
        stored = self._read()
        return [*stored.tokens, *stored.limited_tokens]

    def _read(self) -> _Stored:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return _Stored(TOKENS_FORMAT, [], first_is_due=True)
        except OSError as error:
            raise RaterError(f"{self.path} cannot be read: {error.strerror}.") from None
        if not content or content != self._content:
            self._stored, self._content = self._decode(content), content
        return self._stored

    def add(self, name: str, role: Role, account: str = "") -> str:
        """Gives the secret, which cannot be had again."""
        if not re.fullmatch(r"[\w.@-]{1,64}", name):
            raise FieldError("name", "use 1 to 64 letters, digits, dots, dashes or underscores.")
        if (role == "customer") != bool(account):
            raise FieldError("account", "a customer's token needs one, and no other token takes one.")
        with self._locked():
            if any(token.name == name for token in self.all()):
                raise ConflictError(f"there is already a token {name!r}. Revoke it, or choose another name.")
            secret = _new_secret()
            self._store([*self.all(), Token(name, role, digest(secret), now_us(), account)])
        return secret

    def revoke(self, name: str) -> None:
        with self._locked():
            tokens = self.all()
            names = [token.name for token in tokens]
            if name not in names:
                raise NotFoundError(f"there is no token {name[:80]!r}. {suggest(name, names)}")
            self._store([token for token in tokens if token.name != name])
            if name == FIRST_NAME:
                self.first_path.unlink(missing_ok=True)

    def make_first(self) -> bool:
        """Write an admin's token to `first_path`, unless there ever was a token of its name."""
        with self._locked():
            try:
                if not self._read().first_is_due:
                    return False
            except RaterError:
                return False  # calls must still be charged; each request reports the file
            secret = _new_secret()
            _write_private(self.first_path, f"{secret}\n".encode())
            self._store([*self.all(), Token(FIRST_NAME, "admin", digest(secret), now_us())])
        return True

    def _decode(self, content: bytes) -> _Stored:
        try:
            stored = msgspec.json.decode(content, type=_Stored)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise RaterError(
                f"{self.path} is damaged ({error}). Restore it, or remove it and make new tokens."
            ) from None
        if stored.format != TOKENS_FORMAT:
            raise RaterError(
                f"{self.path} has format {stored.format}, and this rater reads {TOKENS_FORMAT}. Upgrade it."
            )
        return stored

    def _store(self, tokens: list[Token]) -> None:
        old, new = set(self.all()), set(tokens)
        stored = _Stored(
            TOKENS_FORMAT,
            [token for token in tokens if token.role in _RELEASE_1_ROLES],
            [token for token in tokens if token.role not in _RELEASE_1_ROLES],
            self._read().first_is_due and all(token.name != FIRST_NAME for token in tokens),
        )
        _write_private(self.path, msgspec.json.format(msgspec.json.encode(stored)))
        for token in new - old:
            leave_change(self.path.parent, new_change("token.add", token.name, {}, _rights(token)))
        for token in old - new:
            leave_change(self.path.parent, new_change("token.revoke", token.name, _rights(token), {}))

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = _open_private(self.path.with_suffix(".lock"), os.O_RDWR)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)


def find_token(tokens: list[Token], secret: str) -> Token | None:
    wanted = digest(secret).encode()
    found = [token for token in tokens if hmac.compare_digest(token.sha256.encode(), wanted)]
    return found[0] if found else None


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _rights(token: Token) -> dict[str, Any]:
    return {"role": token.role} | ({"account": token.account} if token.account else {})


def _new_secret() -> str:
    return f"rater_{secrets.token_hex(32)}"


def _open_private(path: Path, flags: int) -> int:
    descriptor = os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    if os.geteuid() == 0:
        # Or `sudo rater token` would lock the daemon's own user out.
        folder = path.parent.stat()
        os.fchown(descriptor, folder.st_uid, folder.st_gid)
    return descriptor


def _write_private(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(_open_private(draft, os.O_WRONLY | os.O_EXCL), "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync(path.parent)
