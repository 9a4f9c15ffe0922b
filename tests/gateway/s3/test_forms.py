"""Uploads from HTML forms, and the CORS rules that let a page use a bucket."""

import base64
import hmac
import json
from datetime import UTC, datetime, timedelta

import pytest

from support.cluster import peak_mib
from support.data import MIB, payload
from support.s3 import Endpoint, code_of, refused

PAGE = "http://127.0.0.1:1"


@pytest.fixture(params=["s3v4", "s3"])
def signer(request, plain):
    return plain.client(signature_version=request.param)


def post(plain, form, content=b"data", name="a.txt", headers=(), **changed):
    fields = {name: it for name, it in (form["fields"] | changed).items() if it is not None}
    return plain.http.post(
        form["url"], data=fields, files={"file": (name, content)}, headers=headers
    )


def by_hand(plain, bucket, text):
    """Under Version 2."""
    policy = base64.b64encode(text.encode())
    signature = base64.b64encode(hmac.digest(plain.secret_key.encode(), policy, "sha1"))
    fields = {
        "AWSAccessKeyId": plain.access_key,
        "policy": policy.decode(),
        "signature": signature.decode(),
    }
    return {"url": f"{plain.url}/{bucket}", "fields": fields | {"key": "k"}}


def test_its_policy_holds_for_key_size_type_and_date(plain, signer, s3, client, bucket):
    conditions = [
        ["content-length-range", 2, MIB],
        ["starts-with", "$Content-Type", "image/"],
        ["starts-with", "$x-amz-meta-by", ""],
    ]
    fields = {"Content-Type": "image/png", "x-amz-meta-by": "Zoë"}
    form = signer.generate_presigned_post(bucket, "in/${filename}", fields, conditions)
    stale = signer.generate_presigned_post(bucket, "k", ExpiresIn=-2)
    elsewhere = form | {"url": f"{plain.url}/{client.create_bucket('other').name}"}
    for code, reply in [
        ("AccessDenied", post(plain, form, key="out/a")),
        ("AccessDenied", post(plain, elsewhere)),
        ("AccessDenied", post(plain, form, **{"Content-Type": "text/html"})),
        ("AccessDenied", post(plain, form, **{"Content-Type": "image/png, text/html"})),
        ("AccessDenied", post(plain, form, **{"Content-Type": None})),
        ("AccessDenied", post(plain, form, acl="public-read")),
        ("AccessDenied", post(plain, stale)),
        ("AccessDenied", post(plain, form | {"fields": {"key": "k"}})),
        ("InvalidArgument", post(plain, form, KEY="in/twice")),
        ("InvalidArgument", post(plain, form, **{"x-amz-meta-by": "a\r\nb: c"})),
        ("EntityTooSmall", post(plain, form, b"x")),
        ("EntityTooLarge", post(plain, form, payload(MIB + 1))),
        ("SignatureDoesNotMatch", post(plain, form, policy=stale["fields"]["policy"])),
        ("MaxPostPreDataLengthExceededError", post(plain, form, **{"x-ignore-a": "x" * 30_000})),
    ]:
        assert code_of(reply) == code
    assert [*client.objects(bucket), *client.objects("other")] == []

    done = post(plain, form, data := payload(MIB), "C:\\ü 1.png", **{"x-ignore-me": "1"})
    got = s3.get_object(Bucket=bucket, Key="in/ü 1.png")
    assert (done.status_code, done.headers["etag"]) == (204, got["ETag"])
    assert (got["Body"].read(), got["ContentType"]) == (data, "image/png")
    assert client.stat(bucket, "in/ü 1.png").metadata == {"by": "Zoë"}


def test_it_answers_as_the_form_asks(plain, s3, bucket, at):
    def ask(**fields):
        conditions = [{name: it} for name, it in fields.items()]
        return post(plain, s3.generate_presigned_post(bucket, "k", fields, conditions))

    tags = "<Tagging><TagSet><Tag><Key>a b</Key><Value>c</Value></Tag></TagSet></Tagging>"
    assert "<Key>k</Key>" in ask(success_action_status="201", tagging=tags).text
    assert s3.get_object_tagging(**at)["TagSet"] == [{"Key": "a b", "Value": "c"}]
    onward = ask(success_action_redirect=f"{PAGE}/done?a=1")
    assert onward.status_code == 303
    assert onward.headers["location"].startswith(f"{PAGE}/done?a=1&bucket={bucket}&key=k&etag=%22")
    assert ask(success_action_redirect="javascript:alert(1)").status_code == 204
    assert code_of(ask(**{"x-amz-checksum-crc32": "AAAAAA=="})) == "BadDigest"
    assert code_of(ask(**{"x-amz-server-side-encryption": "aws:kms"})) == "NotImplemented"
    ask(acl="public-read")
    assert plain.http.get(f"{plain.url}/{bucket}/k").content == b"data"


def test_a_policy_is_read_as_amazon_reads_it(plain, bucket):
    until = f"{datetime.now(UTC) + timedelta(hours=1):%Y-%m-%dT%H:%M:%S}.000Z"
    good = f'{{"bucket": "{bucket}"}}, ["eq", "$KEY", "k"]'
    for status, conditions in [
        (204, f"[{good},]"),
        (403, '[["eq", "$key", "k"]]'),
        (400, f'[{good}, ["ends-with", "$key", "k"]]'),
        (400, f'[{good}, ["content-length-range", -1, 5]]'),
        (400, f"[{good}, {{}}]"),
        (400, "null"),
    ]:
        text = f'{{"expiration": "{until}", "conditions": {conditions}}}'
        assert post(plain, by_hand(plain, bucket, text)).status_code == status, conditions
    for text in ("[]", "{", json.dumps({"conditions": []})):
        assert code_of(post(plain, by_hand(plain, bucket, text))) == "InvalidPolicyDocument"


def test_a_form_that_is_cut_short_or_oversteps_its_key_stores_nothing(
    cluster, plain, client, bucket
):
    form = plain.boto.generate_presigned_post(bucket, "k")
    whole = plain.http.build_request(
        "POST", form["url"], data=form["fields"], files={"file": b"x" * 99}
    )
    kind = {"Content-Type": whole.headers["content-type"]}
    for cut in (4, 10, 60):
        reply = plain.http.post(form["url"], content=whole.read()[:-cut], headers=kind)
        assert code_of(reply) == "MalformedPOSTRequest"
    for limits in ({"read_only": True}, {"prefix": "in/"}):
        own = Endpoint.of(cluster, client.create_key(**limits)).boto
        assert code_of(post(plain, own.generate_presigned_post(bucket, "k"))) == "AccessDenied"
    assert list(client.objects(bucket)) == []


def test_a_large_file_streams(start_cluster, tmp_path):
    own = start_cluster("--nodes", "2", "--profile", "rs:1+1", env={"NACRE_MEMORY_MIB": "64"})
    plain, at_rest = Endpoint.of(own), peak_mib(own.pids["gateway"])
    form = plain.boto.generate_presigned_post(own.client.create_bucket("bkt").name, "k")
    with (tmp_path / "sparse").open("w+b") as file:
        file.truncate(200 * MIB)
        assert post(plain, form, file).status_code == 204
    assert own.client.stat("bkt", "k").size == 200 * MIB
    assert peak_mib(own.pids["gateway"]) - at_rest < 120


def test_the_first_cors_rule_that_matches_answers(plain, s3, bucket):
    def preflight(origin, method, headers=""):
        asked = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": headers}
        return plain.http.options(
            f"{plain.url}/{bucket}/k?X-Amz-Algorithm=x", headers=asked | {"Origin": origin}
        )

    assert "No CORS rule" in preflight(PAGE, "GET").text
    rules = [
        {
            "ID": "uploads",
            "AllowedOrigins": ["https://*.example.org", PAGE],
            "AllowedMethods": ["PUT", "POST"],
            "AllowedHeaders": ["Content-*"],
            "ExposeHeaders": ["ETag"],
            "MaxAgeSeconds": 60,
        },
        {"AllowedOrigins": ["https://reader.test"], "AllowedMethods": ["GET"]},
    ]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules
    allowed = preflight("https://a.example.org", "PUT", "content-type").headers
    assert {
        name[15:]: it for name, it in allowed.items() if name.startswith("access-control-")
    } == {
        "allow-origin": "https://a.example.org",
        "allow-credentials": "true",
        "allow-methods": "PUT, POST",
        "allow-headers": "content-type",
        "expose-headers": "ETag",
        "max-age": "60",
    }
    for asked in [
        (PAGE, "GET"),
        (PAGE, "PUT", "range"),
        (f"{PAGE}1", "PUT"),
        ("https://a.example.org.test", "PUT"),
    ]:
        reply = preflight(*asked)
        assert (code_of(reply), "access-control-allow-origin" in reply.headers) == (
            "AccessForbidden",
            False,
        )
    assert plain.http.options(f"{plain.url}/{bucket}/k").status_code == 400
    failed = plain.http.get(f"{plain.url}/{bucket}/k", headers={"Origin": "https://reader.test"})
    assert (failed.status_code, failed.headers["access-control-allow-origin"]) == (
        403,
        "https://reader.test",
    )

    form = s3.generate_presigned_post(bucket, "k")
    assert [post(plain, form, headers={"Origin": it}).status_code for it in (PAGE, "null")] == [
        204,
        403,
    ]
    for wrong in (
        {"AllowedOrigins": ["*.*"]},
        {"AllowedMethods": ["PATCH"]},
        {"ExposeHeaders": ["*"]},
    ):
        with refused("InvalidRequest"):
            s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rules[0] | wrong]})
    s3.delete_bucket_cors(Bucket=bucket)
    with refused("NoSuchCORSConfiguration", 404):
        s3.get_bucket_cors(Bucket=bucket)
