"""The OpenAPI description, made from the route table and the Structs that its handlers name."""

import inspect
import re
from collections.abc import Callable, Sequence
from importlib.metadata import version
from typing import Any

import msgspec

from rater.web.files import MAX_UPLOAD_BYTES
from rater.web.reading import MAX_BODY_BYTES
from rater.web.replies import Problem
from rater.web.routes import KEY_HEADER, PREFIX, Route

Schema = dict[str, Any]

_ERRORS = {
    "400": "A value is wrong; `field` names it.",
    "401": "The token is missing or not known.",
    "403": "This kind of token may not use the route.",
    "404": "There is no such account, line, call, CDR or invoice.",
    "408": "The body came too slowly.",
    "409": "The request clashes with what is stored.",
    "413": f"The body is over {MAX_BODY_BYTES // 1024} KiB, or a file over {MAX_UPLOAD_BYTES // 2**20} MiB.",
    "422": "The plan has no price for this, or cannot be used.",
    "429": "Too many slow requests are waiting.",
    "503": "The store or the archive is down.",
}
_ONLY_FOR_CHANGES = ("408", "409", "413")


def describe(routes: Sequence[Route]) -> Schema:
    shapes: list[object] = [Problem]
    for route in routes:
        shapes += [route.hints[name] for name in ("query", "body") if name in route.hints]
        shapes += _replies(route).values()
    schemas, components = msgspec.json.schema_components(shapes, ref_template="#/components/schemas/{name}")

    def schema_of(shape: object) -> Schema:
        return dict(schemas[shapes.index(shape)])

    paths: dict[str, Schema] = {}
    for route in routes:
        query = components[route.hints["query"].__name__] if "query" in route.hints else {}
        paths.setdefault(PREFIX + route.path, {})[route.method.lower()] = _operation(route, query, schema_of)
    queries = {route.hints["query"].__name__ for route in routes if "query" in route.hints}
    problem = {"application/json": {"schema": schema_of(Problem)}}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "rater",
            "version": version("voip-rater"),
            "description": "Amounts are decimal strings, and times are ISO 8601.",
        },
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": {name: schema for name, schema in components.items() if name not in queries},
            "responses": {code: {"description": text, "content": problem} for code, text in _ERRORS.items()},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _replies(route: Route) -> dict[str, object]:
    return route.documents or {"application/json": route.hints["return"]}


def _operation(route: Route, query: Schema, schema_of: Callable[[object], Schema]) -> Schema:
    summary, _, description = (inspect.getdoc(route.handler) or "").partition("\n\n")
    content = {media: {"schema": schema_of(shape)} for media, shape in _replies(route).items()}
    errors = [code for code in _ERRORS if route.changes or code not in _ONLY_FOR_CHANGES]
    operation: Schema = {
        "operationId": route.handler.__name__,
        "tags": [route.topic],
        "summary": summary,
        "description": description or summary,
        "parameters": _parameters(route, query),
        "responses": {
            str(route.status): {"description": "Done.", "content": content},
            **{code: {"$ref": f"#/components/responses/{code}"} for code in errors},
        },
    }
    if "body" in route.hints:
        shape = route.hints["body"]
        operation["requestBody"] = {
            "required": any(field.required for field in msgspec.structs.fields(shape)),
            "content": {"application/json": {"schema": schema_of(shape)}},
        }
    elif route.changes and "request" in route.hints:
        file = {"schema": {"type": "string", "format": "binary"}}
        operation["requestBody"] = {"required": True, "content": {"application/octet-stream": file}}
    return operation


def _parameters(route: Route, query: Schema) -> list[Schema]:
    parameters: list[Schema] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        for name in re.findall(r"\{(\w+)\}", route.path)
    ]
    parameters += [
        {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
        for name, schema in query.get("properties", {}).items()
    ]
    if "idempotency_key" in route.hints:
        text = "Stands in for `reference`."
        parameters.append(
            {"name": KEY_HEADER, "in": "header", "description": text, "schema": {"type": "string"}}
        )
    return parameters
