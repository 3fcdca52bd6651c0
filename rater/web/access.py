"""Who is asking: a bearer token, or a console session that began with one."""

import hmac
import logging
import secrets
import time
from typing import NamedTuple

import msgspec
from aiohttp import web

from rater.errors import RaterError
from rater.ledger.directory import Directory
from rater.web.reading import read_body
from rater.web.replies import RefusedError, json_reply
from rater.web.tokens import Role, Token, Tokens, digest, find_token

log = logging.getLogger(__name__)

CSRF_HEADER = "X-CSRF-Token"
SESSION_SECONDS = 12 * 3600
_SESSIONS_PER_TOKEN = 100

OPERATORS: tuple[Role, ...] = ("admin", "read-only")
_LIMITS: dict[Role, str] = {
    "admin": "is not a customer's. Make one with `rater token add NAME --account ACCOUNT`.",
    "read-only": "is read-only.",
    "calls-only": "can only authorise, renew and end calls.",
    "customer": "can only see its own account, at /api/v1/my/account.",
}


class _Session(NamedTuple):
    token: Token
    csrf: str
    until: float


class _Login(msgspec.Struct, forbid_unknown_fields=True):
    token: str


class _LoggedIn(msgspec.Struct):
    name: str
    role: Role
    csrf: str


class Access:
    def __init__(self, tokens: Tokens, directory: Directory, only_customers: bool = False) -> None:
        self._tokens = tokens
        self._directory = directory
        self._only_customers = only_customers
        self._sessions: dict[str, _Session] = {}  # by the digest of the cookie
        # Browsers share cookies between ports, so two daemons on a host need two names.
        self._cookie = f"rater-{digest(str(tokens.path))[:8]}{'-customer' * only_customers}"

    def holder(self, request: web.Request, roles: tuple[Role, ...] = OPERATORS) -> Token:
        """A token is refused unless it has one of the `roles`."""
        return _check_role(self._identify(request), roles)

    def _identify(self, request: web.Request) -> Token:
        if "Authorization" in request.headers:
            scheme, _, secret = request.headers["Authorization"].partition(" ")
            return self._token(secret if scheme.lower() == "bearer" else "")
        session = self._session(request)
        if session is None:
            raise RefusedError("unauthorised", "send a token, in the header `Authorization: Bearer TOKEN`.")
        if request.method not in ("GET", "HEAD"):
            _check_csrf(request, session)
        return session.token

    async def log_in(self, request: web.Request) -> web.Response:
        _check_same_origin(request)
        # A form on another site cannot send this type.
        if request.content_type != "application/json":
            raise RefusedError("forbidden", "a login must have the Content-Type application/json.")
        token = self._token((await read_body(request, _Login)).token)
        _check_role(token, (*OPERATORS, "customer"))
        self._make_room(token, self._key(request))
        cookie = secrets.token_urlsafe(32)
        session = _Session(token, secrets.token_urlsafe(32), time.time() + SESSION_SECONDS)
        self._sessions[digest(cookie)] = session
        log.info("console login", extra={"holder": token.name, "address": request.remote})
        reply = json_reply(_LoggedIn(token.name, token.role, session.csrf))
        # Behind a proxy that ends TLS, only the browser knows the scheme.
        secure = request.headers.get("Origin", "").startswith("https:")
        reply.set_cookie(self._cookie, cookie, httponly=True, samesite="Strict", secure=secure)
        return reply

    async def show_session(self, request: web.Request) -> web.Response:
        session = self._session(request)
        return json_reply(session and _LoggedIn(session.token.name, session.token.role, session.csrf))

    async def log_out(self, request: web.Request) -> web.Response:
        if session := self._session(request):
            _check_csrf(request, session)
            del self._sessions[self._key(request)]
        reply = json_reply(None)
        reply.del_cookie(self._cookie)
        return reply

    def _token(self, secret: str) -> Token:
        token = find_token(self._current(), secret.strip())
        if self._only_customers and (token is None or token.role != "customer"):
            raise RefusedError("unauthorised", "this token is not known. Ask your provider for one.")
        if token is None:
            raise RefusedError("unauthorised", "this token is not known. Make one with `rater token add`.")
        if self._is_erased(token):
            raise RefusedError("unauthorised", "this token has ended, as its account was erased.")
        return token

    def _is_erased(self, token: Token) -> bool:
        # Asked at each request, as an erasure cannot reach the token files of other machines.
        account = self._directory.accounts.get(token.account)
        return bool(account and account.erased_us)

    def _current(self) -> list[Token]:
        try:
            return self._tokens.all()
        except RaterError as error:
            log.error("the tokens cannot be read", extra={"error": str(error)})
            raise RefusedError("unavailable", "tokens cannot be checked now. The log says why.") from None

    def _key(self, request: web.Request) -> str:
        return digest(request.cookies.get(self._cookie, ""))

    def _session(self, request: web.Request) -> _Session | None:
        session = self._sessions.get(self._key(request))
        if session is None or time.time() >= session.until:
            return None
        return session if session.token in self._current() and not self._is_erased(session.token) else None

    def _make_room(self, token: Token, replaced: str) -> None:
        now = time.time()
        kept = {key: each for key, each in self._sessions.items() if now < each.until and key != replaced}
        own = [key for key, each in kept.items() if each.token == token]
        if len(own) >= _SESSIONS_PER_TOKEN:
            del kept[own[0]]
        self._sessions = kept


def _check_role(token: Token, roles: tuple[Role, ...]) -> Token:
    if token.role in roles:
        return token
    limit = _LIMITS["admin" if token.role in OPERATORS and roles == ("customer",) else token.role]
    raise RefusedError("forbidden", f"the token {token.name} {limit}")


def _check_csrf(request: web.Request, session: _Session) -> None:
    _check_same_origin(request)
    if not hmac.compare_digest(digest(request.headers.get(CSRF_HEADER, "")), digest(session.csrf)):
        raise RefusedError("forbidden", f"the {CSRF_HEADER} header is missing or wrong. Reload the page.")


def _check_same_origin(request: web.Request) -> None:
    # Unlike comparing Origin with Host, this also holds behind a proxy.
    if request.headers.get("Sec-Fetch-Site", "same-origin") != "same-origin":
        raise RefusedError("forbidden", "another site cannot use the console.")
