"""The API's route table. A handler's signature says what it takes and gives, to the server and to OpenAPI.

After the `Desk`, a handler may take the names in its path, `query`, `body`, `idempotency_key` and `holder`.
"""

import logging
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, TypeVar, get_type_hints

import msgspec
from aiohttp import web

from rater.errors import FieldError, RaterError
from rater.ledger.history import acting_as
from rater.runtime.runtime import Runtime
from rater.web.access import OPERATORS, Access
from rater.web.call_list import CallList
from rater.web.engine import Engine
from rater.web.http_switch import HttpSwitch
from rater.web.kept import KeptResults
from rater.web.limiter import Limiter, ThreadLimiter
from rater.web.plans import Plans
from rater.web.reading import check_parameter, read_body, read_query
from rater.web.replies import customer_refusal, json_reply
from rater.web.tokens import Role, Token
from rater.web.workers import Workers

log = logging.getLogger(__name__)

PREFIX = "/api/v1"
KEY_HEADER = "Idempotency-Key"

PageSize = Annotated[int, msgspec.Meta(ge=1, le=500)]
Handler = Callable[..., Awaitable[Any]]
H = TypeVar("H", bound=Handler)


class Query(msgspec.Struct, kw_only=True, forbid_unknown_fields=True):
    """A misspelt filter must not pass for no filter."""


class Desk:
    """What handlers work with."""

    def __init__(self, runtime: Runtime, engine: Engine) -> None:
        self.runtime = runtime
        self.engine = engine
        self.http_switch = HttpSwitch(engine.charger, runtime.settings.charging.slice_seconds)
        self.plans = Plans(runtime)
        self.call_list = CallList(runtime)
        self.searches = ThreadLimiter("searches", 2)
        self.lookups = ThreadLimiter("look-ups", 2)
        self.workers = Workers(runtime.settings)
        self.earnings = KeptResults()
        # Parts of these run in the event loop's threads, of which there are five or more.
        self.requests = Limiter("requests", 2)
        self.feeds = Limiter("usage records", 1)
        # So that customers cannot take every worker from the operator.
        self.customer_invoices = Limiter("invoices", 1)

    async def close(self) -> None:
        self.earnings.close()
        self.searches.close()
        self.lookups.close()
        await self.workers.close()


@dataclass
class Route:
    method: str
    path: str
    topic: str
    handler: Handler
    status: int
    logged: bool
    documents: dict[str, object]  # for a handler that streams its own reply: shapes by media type
    for_calls: bool  # a calls-only token may use it
    for_customers: bool  # a customer's token may use it, and no other

    @cached_property
    def hints(self) -> dict[str, Any]:
        return get_type_hints(self.handler, include_extras=True)

    @property
    def changes(self) -> bool:
        return self.method != "GET"

    @cached_property
    def roles(self) -> tuple[Role, ...]:
        if self.for_customers:
            return ("customer",)
        operators: tuple[Role, ...] = ("admin",) if self.changes else OPERATORS
        return (*operators, "calls-only") if self.for_calls else operators

    def bind(self, desk: Desk, access: Access) -> web.RouteDef:
        async def serve(request: web.Request) -> web.StreamResponse:
            holder = access.holder(request, self.roles)
            with acting_as(f"{'api' if 'Authorization' in request.headers else 'console'}:{holder.name}"):
                arguments = await self._arguments(request, holder)
                try:
                    result = await self.handler(desk, **arguments)
                except RaterError as error:
                    if not self.for_customers or _is_about_request(error, request):
                        raise
                    raise customer_refusal(error, holder.account) from None
            if self.changes and self.logged:
                details = {"action": self.handler.__name__, "path": request.path, "holder": holder.name}
                log.info("changed through the API", extra=details)
            return result if isinstance(result, web.StreamResponse) else json_reply(result, self.status)

        # By default aiohttp takes no braces in a name.
        return web.route(self.method, PREFIX + re.sub(r"\{(\w+)\}", r"{\1:[^/]+}", self.path), serve)

    async def _arguments(self, request: web.Request, holder: Token) -> dict[str, object]:
        given: dict[str, object] = {
            name: check_parameter(text, name) for name, text in request.match_info.items()
        }
        query = read_query(request, self.hints.get("query", Query))
        if "query" in self.hints:
            given["query"] = query
        if "body" in self.hints:
            given["body"] = await read_body(request, self.hints["body"])
        if "idempotency_key" in self.hints:
            given["idempotency_key"] = check_parameter(request.headers.get(KEY_HEADER, ""), KEY_HEADER)
        if "request" in self.hints:
            given["request"] = request
        if "holder" in self.hints:
            given["holder"] = holder
        return given


def _is_about_request(error: RaterError, request: web.Request) -> bool:
    return isinstance(error, FieldError) and error.field in (*request.query, *request.match_info)


class Routes:
    """Those of one topic."""

    def __init__(self, topic: str, for_customers: bool = False) -> None:
        self.topic = topic
        self.for_customers = for_customers
        self.table: list[Route] = []

    def __call__(
        self,
        method: str,
        path: str,
        status: int = 200,
        logged: bool = True,
        documents: dict[str, object] | None = None,
        for_calls: bool = False,
    ) -> Callable[[H], H]:
        def add(handler: H) -> H:
            self.table.append(
                Route(
                    method,
                    path,
                    self.topic,
                    handler,
                    status,
                    logged,
                    documents or {},
                    for_calls,
                    self.for_customers,
                )
            )
            return handler

        return add
