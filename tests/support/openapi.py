"""Holds replies against the OpenAPI document."""

import re

import jsonschema


def check_against(document, reply):
    """The reply's status, type and body are what the document says of its route."""
    reply.read()
    path, method = reply.url.raw_path.decode().partition("?")[0], reply.request.method.lower()
    described = {"default": document["paths"]["/v1/status"]["get"]["responses"]["default"]}
    for template, operations in document["paths"].items():
        pattern = re.sub(r"\{\w+\}", "[^/]+", template.replace("{key}", ".*"))
        if re.fullmatch(pattern, path) and method in operations:
            described = operations[method]["responses"]
    expected = described["default" if reply.is_error else str(reply.status_code)]
    if method == "head" or "content" not in expected:
        assert reply.content == b""
    elif reply.headers["content-type"].startswith("text/") and "*/*" not in expected["content"]:
        assert reply.headers["content-type"].partition(";")[0] in expected["content"]
    elif "*/*" not in expected["content"]:
        schema = expected["content"][reply.headers["content-type"]]["schema"]
        jsonschema.validate(reply.json(), {**schema, "components": document["components"]})
