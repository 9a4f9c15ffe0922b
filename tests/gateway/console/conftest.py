import contextlib
import re

import httpx
import pytest


@pytest.fixture
def sign_in(cluster):
    def begin(token=cluster.token):
        web = stack.enter_context(
            httpx.Client(base_url=f"{cluster.url}/ui/", verify=False, trust_env=False)
        )
        assert web.post("sign-in", data={"token": token}).status_code == 303
        web.headers["X-Form-Key"] = re.search(r'form_key" value="(\w+)', web.get("buckets").text)[1]
        return web

    with contextlib.ExitStack() as stack:
        yield begin
