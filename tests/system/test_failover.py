"""A real PostgreSQL primary dies under load, and its standby is promoted."""

import contextlib

import pytest

import nacre
from support import postgresql
from support.cluster import free_port, wait_until
from support.load import Load
from support.tampering import read_all


@pytest.mark.long
@pytest.mark.usefixtures("database")
@pytest.mark.parametrize("standby_is", ["synchronous", "held behind"])
def test_service_resumes_unaided_and_nothing_acknowledged_is_lost(rig, standby_is):
    with contextlib.ExitStack() as stack:
        primary = stack.enter_context(postgresql.server(port=free_port()))
        standby = stack.enter_context(postgresql.server(port=free_port(), primary=primary))
        if standby_is == "synchronous":
            primary.command(
                "ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"
            )
            wait_until(
                lambda: (
                    primary.command("SELECT sync_state FROM pg_stat_replication") == [("sync",)]
                ),
                "it is so",
            )
        hosts = f"127.0.0.1:{primary.port},127.0.0.1:{standby.port}"
        own = (
            rig(catalog=f"postgresql://nacre@{hosts}/postgres", manual="false")
            .start()
            .start("gateway-2")
        )
        own.client.create_bucket("bkt")
        with Load([own.client, own.client_of("gateway-2")]).running() as load:
            load.wait_for(20)
            if standby_is == "held behind":
                standby.command("ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
                wait_until(
                    lambda: not primary.command("SELECT 1 FROM pg_stat_replication"),
                    "it is cut off",
                )
            load.wait_for(20)
            primary.crash()
            standby.promote()
            wait_until(lambda: has_resumed(own.client, standby_is), "it takes writes again")
            load.wait_for(20)
        load.require({key: content for (_, key), (_, content) in read_all(own.client).items()})
        assert ("catching up" in own.log_path.read_text()) == (standby_is == "held behind")
        wait_until(lambda: is_intact(own.client), "an audit ends intact")


def has_resumed(client, standby_is):
    with contextlib.suppress(nacre.UnavailableError):
        # An entry that was still on its way can make a second history.
        if "second history" in str(client.status().warnings):
            assert standby_is == "held behind"
            client.histories(take_over=True)
        return client.create_bucket("after")
    return False


def is_intact(client):
    with contextlib.suppress(nacre.UnavailableError):
        return client.audit().verdict == "intact"
    return False
