"""JSON replies, and the one shape that every error has."""

import logging
from typing import Literal

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from rater.errors import ConflictError, FieldError, NoPriceError, NotFoundError, RaterError, StoreDownError

log = logging.getLogger(__name__)

Code = Literal[
    "invalid", "unauthorised", "forbidden", "not-found", "wrong-method", "too-slow", "conflict", "too-large",
    "no-price", "unusable", "busy", "internal", "unavailable",
]  # fmt: skip

STATUSES: dict[Code, int] = {
    "invalid": 400, "unauthorised": 401, "forbidden": 403, "not-found": 404, "wrong-method": 405,
    "too-slow": 408, "conflict": 409, "too-large": 413, "no-price": 422, "unusable": 422, "busy": 429,
    "internal": 500, "unavailable": 503,
}  # fmt: skip

_CODES: dict[type[RaterError], Code] = {
    FieldError: "invalid",
    NotFoundError: "not-found",
    ConflictError: "conflict",
    NoPriceError: "no-price",
    StoreDownError: "unavailable",
}
_HEADERS: dict[Code, dict[str, str]] = {
    "unauthorised": {"WWW-Authenticate": "Bearer"},
    "busy": {"Retry-After": "1"},
    "unavailable": {"Retry-After": "1"},
}

_FOR_CUSTOMERS: dict[Code, str] = {
    "no-price": "your plan has no price for this. Check the number, or ask your provider.",
    "unavailable": "this cannot be shown now. Try again in a moment.",
}


class Problem(msgspec.Struct):
    """Why a request failed. `field` is the parameter or JSON key at fault, if there is one."""

    code: Code
    error: str
    field: str | None


class RefusedError(Exception):
    """A refusal that only HTTP knows."""

    def __init__(self, code: Code, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.problem = Problem(code, message, field)


def json_reply(value: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), status=status, content_type="application/json")


@web.middleware
async def explain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    headers: dict[str, str] = {}
    try:
        return await handler(request)
    except RefusedError as refusal:
        problem = refusal.problem
    except RaterError as error:
        problem = Problem(_code_of(error), str(error), error.field if isinstance(error, FieldError) else None)
    except web.HTTPNotFound:
        problem = Problem("not-found", "there is no such path. /api/v1/openapi.json lists them.", None)
    except web.HTTPMethodNotAllowed as error:
        headers["Allow"] = allowed = ", ".join(sorted(error.allowed_methods))
        problem = Problem("wrong-method", f"this path takes only {allowed}.", None)
    except web.HTTPException:
        raise
    except Exception:
        log.exception("a request failed", extra={"method": request.method, "path": request.path})
        problem = Problem("internal", "rater failed at this request. Its log has the details.", None)
    # A path or a header may hold bytes that are not UTF-8.
    problem.error = problem.error.encode(errors="replace").decode()
    reply = json_reply(problem, STATUSES[problem.code])
    reply.headers.update(headers | _HEADERS.get(problem.code, {}))
    return reply


def customer_refusal(error: RaterError, account: str) -> RefusedError:
    """An error's own text is for the operator: it can name files, hosts and other accounts."""
    code = _code_of(error)
    if code != "no-price":
        log.warning("a customer's request failed", extra={"account": account, "error": str(error)})
    return RefusedError(code, _FOR_CUSTOMERS.get(code, "this cannot be shown now. Ask your provider."))


def _code_of(error: RaterError) -> Code:
    for kind, code in _CODES.items():
        if isinstance(error, kind):
            return code
    return "unusable"
