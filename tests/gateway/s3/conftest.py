import functools

import pytest

from support.s3 import DOMAIN, Endpoint, make_certificate


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("tls") / "gateway.pem")


@functools.cache
def _endpoint(cluster, _token, certificate=None):
    """Kept for as long as the shared cluster is, which the token tells."""
    if certificate is None:
        return Endpoint.of(cluster)
    url = cluster.second_gateway("--s3-domain", DOMAIN, certificate=certificate).url
    return Endpoint.of(cluster, url=url, certificate=certificate)


@pytest.fixture
def plain(cluster):
    return _endpoint(cluster, cluster.token)


@pytest.fixture
def secure(cluster, certificate):
    """A second gateway of the same cluster, with HTTPS and a domain."""
    return _endpoint(cluster, cluster.token, certificate)


@pytest.fixture(params=["plain", "secure"])
def endpoint(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def s3(plain):
    return plain.boto


@pytest.fixture
def at(bucket):
    return {"Bucket": bucket, "Key": "k"}
