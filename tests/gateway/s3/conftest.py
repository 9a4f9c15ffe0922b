import pytest

from support.s3 import DOMAIN, Endpoint, make_certificate


@pytest.fixture(scope="session")
def certificate(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("tls") / "gateway.pem")


@pytest.fixture(scope="session")
def plain(shared_cluster):
    return Endpoint.of(shared_cluster)


@pytest.fixture(scope="session")
def secure(shared_cluster, certificate):
    """A second gateway of the same cluster, with HTTPS and a domain."""
    url = shared_cluster.second_gateway("--s3-domain", DOMAIN, certificate=certificate).url
    return Endpoint.of(shared_cluster, url=url, certificate=certificate)


@pytest.fixture(params=["plain", "secure"])
def endpoint(request, cluster):
    return request.getfixturevalue(request.param)


@pytest.fixture
def s3(cluster, plain):
    return plain.boto


@pytest.fixture
def at(bucket):
    return {"Bucket": bucket, "Key": "k"}
