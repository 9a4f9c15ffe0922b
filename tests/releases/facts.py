"""An interface as sentences, each of which stays true when something is added to it.

Most facts are compared as text. One with ` only: ` is a limit, such as on the parameters that a
call requires, and also holds if its list has become shorter.
"""

import inspect
import json
import typing

_ONLY = " only: "


def only(subject, names):
    return f"{subject}{_ONLY}{', '.join(sorted(set(names))) or 'nothing'}"


def broken(recorded, current):
    limits = dict(_limit(fact) for fact in current if _ONLY in fact)

    def holds(fact):
        if _ONLY not in fact:
            return fact in current
        subject, allowed = _limit(fact)
        return subject in limits and limits[subject] <= allowed

    return sorted(fact for fact in recorded if not holds(fact))


def _limit(fact):
    subject, _, names = fact.partition(_ONLY)
    return subject, set(names.split(", ")) - {"nothing"}


def default(subject, value):
    """Of a plain value. Any other, such as a sentinel, could give away a private name."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, str | bytes | int | float | None):
        yield f"{subject} defaults to {value!r}"


def of_callable(subject, function):
    required = []
    for position, it in enumerate(inspect.signature(function).parameters.values(), 1):
        if it.kind in (it.VAR_POSITIONAL, it.VAR_KEYWORD):
            rest = "keywords" if it.kind == it.VAR_KEYWORD else f"arguments from {position} on"
            yield f"{subject} takes any {rest}"
            continue
        if it.kind != it.KEYWORD_ONLY:
            yield f"{subject} takes {it.name} at position {position}"
        if it.kind != it.POSITIONAL_ONLY:
            yield f"{subject} takes {it.name} by keyword"
        if it.default is it.empty:
            required.append(it.name)
        else:
            yield from default(f"{subject} {it.name}", it.default)
    yield only(f"{subject} requires", required)


def of_command(subject, command):
    required, position = [], 0
    for it in command.params:
        if getattr(it, "hidden", False):
            continue
        if it.param_type_name == "argument":  # whose name no caller ever writes
            names = [f"argument {(position := position + 1)}"]
        else:
            names = it.opts
            yield from (f"{subject} takes {name} as a switch" for name in it.secondary_opts)
        form = " as a switch" if getattr(it, "is_flag", False) else ""
        yield from (f"{subject} takes {name}{form}" for name in names)
        own = f"{subject} {names[0]}"
        if typing.get_origin(kind := it.type_descriptor.annotation) is typing.Literal:
            yield from (f"{own} accepts {choice}" for choice in typing.get_args(kind))
        variables = [it.envvar] if isinstance(it.envvar, str) else it.envvar or ()
        yield from (f"{own} reads {variable}" for variable in variables)
        if it.multiple or it.nargs == -1:
            yield f"{own} may be repeated"
        if it.required:
            required.append(names[0])
        elif it.default is not None:  # which stands for one that is worked out later
            yield from default(own, it.default)
    yield only(f"{subject} requires", required)


def of_schema(subject, schema, document, *, is_input=False, path="$"):
    """An input may come to accept more types, and an output to have fewer."""
    own, choices = f"{subject} {path}", _choices(schema, document)
    types = [choice.get("type", "anything") for choice in choices]
    if is_input:
        yield from (f"{own} accepts {name}" for name in types)
        if schema.get("default") is not None:
            yield from default(own, schema["default"])
    else:
        yield only(f"{own} is", types)
    for choice in choices:
        values = [choice["const"]] if "const" in choice else choice.get("enum", ())
        yield from (f"{own} may be {json.dumps(value)}" for value in values)
        if is_input and "properties" in choice:
            yield only(f"{own} requires", choice.get("required", ()))
        inner = {f".{name}": it for name, it in choice.get("properties", {}).items()}
        inner |= {f"[{at}]": it for at, it in enumerate(choice.get("prefixItems", ()))}
        inner |= {"[]": choice.get("items"), ".*": choice.get("additionalProperties")}
        for step, it in inner.items():
            if isinstance(it, dict):
                yield from of_schema(subject, it, document, is_input=is_input, path=path + step)


def _choices(schema, document):
    if "$ref" in schema:
        target = document
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        return _choices(target, document)
    if union := schema.get("anyOf") or schema.get("oneOf"):
        return [choice for member in union for choice in _choices(member, document)]
    return [schema]


def of_openapi(document):
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield from _of_route(f"rest {method.upper()} {path}", operation, document)


def _of_route(route, operation, document):
    required = ["body"] if operation.get("requestBody", {}).get("required") else []
    for it in operation.get("parameters", ()):
        name = f"{it['in']} {it['name']}"
        required += [name] if it.get("required") else []
        described = of_schema(route, it["schema"], document, is_input=True, path=name)
        yield from (fact for fact in described if not fact.endswith(" null"))  # no URL has one
    yield only(f"{route} requires", required)
    for kind, body in operation.get("requestBody", {}).get("content", {}).items():
        yield f"{route} takes {kind}"
        if kind.endswith("json"):
            yield from of_schema(f"{route} body", body["schema"], document, is_input=True)
    for status, reply in operation["responses"].items():
        subject = "rest error" if status == "default" else f"{route} {status}"
        yield f"{route} answers {status}"
        for kind, body in reply.get("content", {}).items():
            yield f"{subject} comes as {kind}"
            if kind.endswith("json"):
                yield from of_schema(subject, body["schema"], document)


def of_sample(subject, sample, *nested):
    """Names alone, and only as deep as asked: what else a sample shows is chance."""
    for entry in sample if isinstance(sample, list) else [sample]:
        place = "$[]" if isinstance(sample, list) else "$"
        yield from (f"{subject} has {place}.{name}" for name in entry)
        for name in entry.keys() & nested:
            for fact in of_sample(subject, entry[name]):
                yield fact.replace("$", f"{place}.{name}")
