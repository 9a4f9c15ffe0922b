"""A stored report as an HTTP reply, in the form asked for."""

from typing import Literal

from starlette.requests import Request
from starlette.responses import Response

from nacre_core.reports import forms
from nacre_core.runtime.http import requests
from nacre_core.wire.errors import InvalidRequestError
from nacre_core.wire.reports import Report

Form = Literal["json", "csv", "html"]

MEDIA_TYPES: dict[Form, str] = {"json": "application/json", "csv": "text/csv", "html": "text/html"}


def form_in(request: Request) -> Form:
    asked = requests.query(request, "format").get("format", "json")
    if (form := next((it for it in MEDIA_TYPES if it == asked), None)) is None:
        raise InvalidRequestError("Give `format` as json, csv or html.")
    return form


def reply(text: str, form: Form) -> Response:
    if form != "json":
        text = (forms.as_csv if form == "csv" else forms.as_page)(Report.model_validate_json(text))
    return Response(text, media_type=MEDIA_TYPES[form])
