"""What is gone from, or changed in, something that release 1 gave. Additions are no difference."""

import csv
import io
import json
import re

# Sentences for people may be reworded.
_PROSE = {"explanation", "notes"}


def differences(old, new, where=""):
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() - _PROSE):
            if key in new:
                yield from differences(old[key], new[key], f"{where}/{key}")
            else:
                yield f"{where}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}/{index}")
    elif type(old) is not type(new) or old != new:
        yield f"{where} was {old!r}, and is {new!r}"


def output_differences(question, old, new):
    """For the reply to a request or the output of a command, in whichever format it has."""
    if question.endswith("jsonl"):
        return list(differences(*([*map(json.loads, text.splitlines())] for text in (old, new)), question))
    if old.startswith(("{", "[")):
        return list(differences(json.loads(old), json.loads(new), question))
    if question.endswith(("csv", "cdr export")):
        old_rows, new_rows = (list(csv.reader(io.StringIO(text))) for text in (old, new))
        return list(differences(old_rows, [row[: len(old_rows[0])] for row in new_rows], question))
    return [f"{question} lacks {figure}" for figure in sorted(_figures(old) - _figures(new))]


def _figures(page):
    """The amounts and the invoice number of a page for people, whose layout may change."""
    text = re.sub(r"<style.*?</style>|<[^>]*>", " ", page, flags=re.S)
    return set(re.findall(r"\d+\.\d+|\b\d{4}-\d{5}\b", text))


def command_differences(old, new):
    for command, was in old.items():
        if command not in new:
            yield f"{command} is gone"
            continue
        now = new[command]
        before, after = (dict(enumerate(each["arguments"])) | each["flags"] for each in (was, now))
        for name in before.keys() - after.keys():
            yield f"{command} {name} is gone"
        for name, facts in after.items():
            earlier = before.get(name)
            if facts["required"] and not (earlier and earlier["required"]):
                yield f"{command} {name} is now required"
            elif earlier and not (
                earlier["takes_value"] == facts["takes_value"]
                and earlier["repeats"] <= facts["repeats"]
                and (earlier["required"] or earlier["default"] == facts["default"])
                and _within(earlier["choices"] or None, facts["choices"] or None)
            ):
                yield f"{command} {name} was {earlier}, and is {facts}"


def api_differences(old, new):
    """Every request that was valid still is, and every reply still has its fields, with their types."""
    for path, operations in old["paths"].items():
        for method, was in operations.items():
            where = f"{method.upper()} {path}"
            now = new["paths"].get(path, {}).get(method)
            if now is None:
                yield f"{where} is gone"
                continue
            (before, replies), (after, new_replies) = _shapes(old, was), _shapes(new, now)
            yield from _schema_differences(before, after, where, sent=True)
            yield from _schema_differences(replies, new_replies, f"{where} reply", sent=False)


def _shapes(document, operation):
    """An operation's request and its replies, each as one schema."""
    operation = _resolved(document, operation)
    parts = {f"{each['in']} {each['name']}": each for each in operation["parameters"]}
    if body := operation.get("requestBody"):
        parts["body"] = body["content"]["application/json"] | {"required": body["required"]}
    request = {
        "properties": {name: part["schema"] for name, part in parts.items()},
        "required": [name for name, part in parts.items() if part.get("required")],
    }
    replies = {
        f"{status} {media}": content["schema"]
        for status, reply in operation["responses"].items()
        for media, content in reply.get("content", {}).items()
    }
    return request, {"properties": replies}


def _resolved(document, node):
    if isinstance(node, list):
        return [_resolved(document, each) for each in node]
    if not isinstance(node, dict):
        return node
    if "$ref" in node:
        _, _, section, name = node["$ref"].split("/")
        node = document["components"][section][name] | {k: v for k, v in node.items() if k != "$ref"}
    return {key: _resolved(document, value) for key, value in node.items()}


def _schema_differences(old, new, where, sent):
    before, after = ({each.get("type"): each for each in one.get("anyOf", [one])} for one in (old, new))
    if before.keys() - after.keys() if sent else before.keys() != after.keys():
        yield f"{where} was {list(before)}, and is {list(after)}"
    if sent and old.get("default") != new.get("default") and "default" in old:
        yield f"{where} has another default"
    for kind in before.keys() & after.keys():
        was, now = before[kind], after[kind]
        if not _within(was.get("enum"), now.get("enum")) and (sent or "enum" in was):
            yield f"{where} was one of {was.get('enum')}, and is one of {now.get('enum')}"
        if sent:
            yield from (f"{where} has a tighter {limit}" for limit in _tightened(was, now))
        needed, given = (now, was) if sent else (was, now)
        for name in set(needed.get("required", ())) - set(given.get("required", ())):
            yield f"{where}/{name} is {'now' if sent else 'no longer'} required"
        for name, schema in was.get("properties", {}).items():
            if name in now.get("properties", {}):
                yield from _schema_differences(schema, now["properties"][name], f"{where}/{name}", sent)
            else:
                yield f"{where}/{name} is gone"
        for inner in ("items", "additionalProperties"):
            if isinstance(was.get(inner), dict):
                yield from _schema_differences(was[inner], now.get(inner) or {}, f"{where}/*", sent)


def _tightened(was, now):
    for limit in ("minimum", "minLength", "minItems"):
        if limit in now and (limit not in was or now[limit] > was[limit]):
            yield limit
    for limit in ("maximum", "maxLength", "maxItems"):
        if limit in now and (limit not in was or now[limit] < was[limit]):
            yield limit


def _within(old_choices, new_choices):
    """None stands for any value."""
    return new_choices is None or (old_choices is not None and set(old_choices) <= set(new_choices))
