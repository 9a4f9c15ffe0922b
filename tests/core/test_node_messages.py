import json
import typing

import pytest
from pydantic import ValidationError

from nacre_core.wire.node import Message

LISTS = [
    (message, name)
    for message in Message.__subclasses__()
    for name, field in message.model_fields.items()
    if typing.get_origin(field.annotation) is list
]


@pytest.mark.parametrize(("message", "name"), LISTS)
def test_a_list_is_refused_at_its_first_bad_item(message, name):
    with pytest.raises(ValidationError) as refusal:
        message.model_validate_json(json.dumps({name: [0.5] * 100}))
    assert [it["loc"] for it in refusal.value.errors() if it["loc"][0] == name] == [(name, 0)]
