import pytest

from support.witness import Witness


@pytest.fixture
def witness(client, bucket, tmp_path):
    return Witness(client, bucket, tmp_path)


@pytest.fixture
def small(start_cluster):
    return start_cluster("--nodes", "3", "--profile", "rs:2+1")
