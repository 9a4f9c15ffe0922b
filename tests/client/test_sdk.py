import array
import asyncio
import gzip
import inspect
import io

import httpx
import pytest

import nacre
from support.cluster import free_port
from support.data import MIB, payload


class Wire(httpx.HTTPTransport):
    """A network that passes each reply's chunks through `meddle`."""

    def __init__(self, meddle):
        super().__init__()
        self._meddle = meddle

    def handle_request(self, request):
        reply = super().handle_request(request)

        def chunks():
            try:
                yield from self._meddle(reply.stream)
            finally:
                reply.close()

        return httpx.Response(reply.status_code, headers=reply.headers, content=chunks())


def test_both_clients_have_the_same_methods():
    def methods(kind):
        return {name: method for name, method in vars(kind).items() if not name.startswith("_")}

    def parameters(method):
        found = inspect.signature(method).parameters.values()
        return [(it.name, it.kind, it.default) for it in found]

    def shape(method):
        return str(inspect.signature(method)).replace("Async", "").replace("async_", "")

    blocking, awaited = methods(nacre.Client), methods(nacre.AsyncClient)
    assert blocking.keys() == awaited.keys()
    for name, method in blocking.items():
        twin = awaited[name]
        assert (method.__name__, twin.__name__) == (name, name)
        assert parameters(method) == parameters(twin)
        if name not in ("put", "open"):  # these take or give other types
            assert shape(method) == shape(twin)
    assert str(inspect.signature(nacre.AsyncClient.remove_node)) == "(self, name: str) -> None"
    assert inspect.iscoroutinefunction(nacre.AsyncClient.remove_node)


def test_the_async_client(cluster, tmp_path):
    data = payload(3 * MIB)
    (tmp_path / "file").write_bytes(data)

    async def chunks():
        yield data[:5]
        yield data[5:]

    async def story(file):
        async with nacre.AsyncClient(cluster.url, cluster.token) as client:
            await client.create_bucket("async")
            sources = {"bytes": data, "chunks": chunks(), "file": file}
            await asyncio.gather(*(client.put("async", *item) for item in sources.items()))
            assert [info.key async for info in client.objects("async")] == list(sources)
            assert [await client.get("async", key) for key in sources] == [data] * 3
            async with client.stream("async", "file", offset=7, length=9) as download:
                assert (download.info.size, download.length) == (len(data), 9)
                assert [chunk async for chunk in download] == [data[7:16]]
            report = await client.audit("async")
            assert (await anext(client.reports())).id == report.id
            await client.delete("async", "file")
            with pytest.raises(nacre.ObjectNotFoundError):
                await client.get("async", "file")
            assert (await client.collect()).fragments_deleted == 6

    with (tmp_path / "file").open("rb") as file:
        asyncio.run(story(file))


def test_every_kind_of_source(client, bucket, tmp_path):
    data = payload(MIB + 4)
    (tmp_path / "plain").write_bytes(b"skip" + data)
    (tmp_path / "packed").write_bytes(gzip.compress(data))
    with (tmp_path / "plain").open("rb") as plain, gzip.open(tmp_path / "packed") as packed:
        plain.read(4)
        pieces = [data[:9], b"", bytearray(data[9:])]
        for source in (plain, packed, io.BytesIO(data), pieces, memoryview(array.array("i", data))):
            client.put(bucket, "k", source, content_type="a/b", metadata={"n": "é"})
            with client.stream(bucket, "k") as download:
                assert b"".join(download) == data
            assert (download.info.content_type, download.info.metadata) == ("a/b", {"n": "é"})


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("text", {}),
        (io.StringIO("text"), {}),
        ([b"four", b"more"], {"length": 4}),
        ([b"four"], {"length": 5}),
        ([b"four"], {"length": 0}),
        (b"x", {"metadata": {"n": "a\r\nb: c"}}),
        (b"x", {"if_match": "a\nb"}),
    ],
)
def test_a_bad_upload_stores_nothing(client, bucket, source, options):
    with pytest.raises(nacre.InvalidRequestError):
        client.put(bucket, "k", source, **options)
    assert list(client.objects(bucket)) == []


def test_errors_form_one_tree(cluster, client, bucket):
    client.put(bucket, "k", b"data")
    calls = {
        nacre.BucketNotFoundError: lambda: client.get("absent", "k"),
        nacre.ConflictError: lambda: client.delete_bucket(bucket),
        nacre.PreconditionFailedError: lambda: client.put(bucket, "k", b"", if_none_match="*"),
        nacre.RangeNotSatisfiableError: lambda: client.get(bucket, "k", offset=4),
        nacre.InvalidRequestError: lambda: client.audit(coverage=7),
        nacre.AuthenticationError: nacre.Client(cluster.url, "wrong").status,
        nacre.UnreachableError: nacre.Client(f"http://127.0.0.1:{free_port()}", "t").status,
        nacre.SetupError: lambda: nacre.Client("127.0.0.1:7400", "t"),
    }
    for kind, call in calls.items():
        with pytest.raises(nacre.NacreError) as raised:
            call()
        assert raised.type is kind


def breaking(chunks):
    passed = 0
    for chunk in chunks:
        yield chunk
        if (passed := passed + len(chunk)) > MIB:
            raise httpx.ReadError("cut")


def test_a_broken_download_resumes_within_one_revision(cluster, client, bucket):
    client.put(bucket, "k", data := payload(5 * MIB))
    with nacre.Client(cluster.url, cluster.token, transport=Wire(breaking)) as flaky:
        assert flaky.get(bucket, "k") == data
        assert flaky.get(bucket, "k", offset=9, length=9 * MIB) == data[9:]
        with flaky.stream(bucket, "k") as download:
            client.put(bucket, "k", payload(5 * MIB, 1))
            with pytest.raises(nacre.PreconditionFailedError):
                b"".join(download)


def test_a_byte_changed_on_the_way_is_noticed(cluster, client, bucket):
    client.put(bucket, "k", b"data")
    wire = Wire(lambda chunks: (chunk.upper() for chunk in chunks))
    with (
        nacre.Client(cluster.url, cluster.token, transport=wire) as meddled,
        pytest.raises(nacre.IntegrityError, match="on its way"),
    ):
        meddled.get(bucket, "k")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_token_file_as_editors_save_it(cluster, tmp_path, monkeypatch, encoding):
    (tmp_path / "token").write_text(f"{cluster.token}\xa0\r\n", encoding)
    monkeypatch.setenv("NACRE_TOKEN_FILE", str(tmp_path / "token"))
    with nacre.Client(cluster.url) as client:
        assert list(client.buckets()) == []


def test_an_empty_token_file_is_not_the_local_administrator(cluster, tmp_path, monkeypatch):
    (tmp_path / "token").write_text("\n")
    monkeypatch.setenv("NACRE_TOKEN_FILE", str(tmp_path / "token"))
    with pytest.raises(nacre.SetupError, match="one token"):
        nacre.Client(cluster.url).close()
