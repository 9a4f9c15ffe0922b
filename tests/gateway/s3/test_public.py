"""What an anonymous caller reaches."""

import json
import re
from urllib.parse import quote

import botocore.session
import pytest

import nacre
from support.data import MIB, flip_block, payload
from support.s3 import Endpoint, code_of, complete, refused, upload_parts

KEYS = ("open/a", "open/deep/b", "opened", "one", "one2", "secret", "odd*?$")
EVERYONE = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}


@pytest.fixture
def anyone(plain, bucket):
    def send(path="", method="GET", **options):
        return plain.http.request(method, f"{plain.url}/{bucket}{path}", **options)

    return send


@pytest.fixture
def readable(client, bucket, anyone):
    for key in KEYS:
        client.put(bucket, key, key.encode())

    def found():
        replies = {key: anyone(f"/{quote(key)}") for key in KEYS}
        assert {it.status_code for it in replies.values()} <= {200, 403}
        return {key for key, it in replies.items() if it.content == key.encode()}

    return found


def policy(bucket, *paths, **changed):
    resources = [f"arn:aws:s3:::{bucket}{it}" for it in paths]
    own = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": resources}
    statement = {name: it for name, it in (own | changed).items() if it is not None}
    return json.dumps({"Version": "2012-10-17", "Statement": [statement]})


def test_a_command_opens_just_what_it_names(cluster, client, s3, bucket, anyone, readable):
    assert readable() == set()
    for path in ("open/", "one", "odd*?$"):
        assert cluster.run("public", "open", f"{bucket}/{path}").returncode == 0
    assert readable() == (opened := {"open/a", "open/deep/b", "one", "odd*?$"})
    assert anyone("/one", headers={"Range": "bytes=1-"}).content == b"ne"
    assert anyone("/one", "HEAD").headers["content-security-policy"] == "sandbox"
    assert {anyone(it).status_code for it in ("", "?prefix=open/", "/open/absent")} == {403}
    assert f"Anyone may read {bucket}/one" in cluster.run("status").out
    assert [client.stat(bucket, it).is_public for it in ("one", "one2")] == [True, False]

    s3.put_bucket_policy(Bucket=bucket, Policy=s3.get_bucket_policy(Bucket=bucket)["Policy"])
    assert readable() == opened
    assert "add a slash" in cluster.run("public", "open", f"{bucket}/open").err
    assert "would stay public" in cluster.run("public", "close", f"{bucket}/open/a").err
    client.close_public(bucket, "open/")
    assert readable() == {"one", "odd*?$"}
    s3.put_object_acl(Bucket=bucket, Key="secret", ACL="public-read")
    assert "Nothing in" in cluster.run("public", "close", bucket).out
    assert (readable(), client.status().public) == (set(), [])


def test_a_policy_is_enforced_or_refused_by_name(s3, bucket, anyone, readable):
    listing = {"Action": "s3:ListBucket", "Condition": {"StringLike": {"s3:prefix": "open/*"}}}
    both = json.loads(policy(bucket, "/open*"))
    both["Statement"] += json.loads(policy(bucket, "", **listing))["Statement"]
    s3.put_bucket_policy(Bucket=bucket, Policy=(text := json.dumps(both, indent=1)))
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    listed = anyone("?list-type=2&prefix=open/&start-after=a").text
    assert re.findall("<Key>(.*?)<", listed) == ["open/a", "open/deep/b"]
    assert [anyone(it).status_code for it in ("?prefix=open", "", "/open/absent")] == [
        403,
        403,
        404,
    ]

    for named, sent in [
        ("Deny", policy(bucket, "/*", Effect="Deny")),
        ("s3:PutObject", policy(bucket, "/*", Action=["s3:GetObject", "s3:PutObject"])),
        ("s3:Get\\*", policy(bucket, "/*", Action="s3:Get*")),
        ("Principal", policy(bucket, "/*", Principal={"AWS": "arn:aws:iam::1:root"})),
        ("Condition", policy(bucket, "/*", Condition={"IpAddress": {"aws:SourceIp": "::1"}})),
        ("IpAddress", policy(bucket, "", **listing | {"Condition": {"IpAddress": {}}})),
        ("NotResource", policy(bucket, "/*", NotResource="x")),
        ("\\*.tif", policy(bucket, "/*.tif")),
        ("variables", policy(bucket, "/${aws:username}/*")),
        ("Resource", policy(bucket, "2/*")),
        ("no Action that applies", policy(bucket, "")),
        ("twice", policy(bucket, "/*").replace('"Effect"', '"Effect": "Deny", "Effect"')),
        ("JSON", "[" * 10_000),
    ]:
        with pytest.raises(s3.exceptions.ClientError, match=named):
            s3.put_bucket_policy(Bucket=bucket, Policy=sent)
    assert readable() == {"open/a", "open/deep/b", "opened"}
    s3.delete_bucket_policy(Bucket=bucket)
    assert readable() == set()


def test_an_acl_holds_for_its_own_version(client, s3, bucket, at, anyone):
    first = s3.put_object(**at, Body=b"1", ACL="public-read", Tagging="a=b")
    assert {"Grantee": EVERYONE, "Permission": "READ"} in s3.get_object_acl(**at)["Grants"]
    assert (anyone("/k").content, "x-amz-tagging-count" in anyone("/k").headers) == (b"1", False)
    assert [it.keys for it in client.status().public] == [["k"]]
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=at)
    [version] = client.versions(bucket, "k")
    s3.put_object(**at, Body=b"2")
    assert {
        anyone(it).status_code for it in ("/copy", "/k", f"/k?versionId={version.version}")
    } == {403}
    client.restore(bucket, "k", version=version.version)
    assert (s3.head_object(**at)["ETag"], anyone("/k").status_code) == (first["ETag"], 403)
    complete(s3, *upload_parts(s3, at, [b"3"], ACL="public-read"))
    assert anyone("/k").content == b"3"
    s3.put_object_acl(**at, ACL="private")
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")  # which lists, and does not read
    assert [anyone(it).status_code for it in ("", "/k")] == [200, 403]


def test_an_old_version_stays_private_unless_it_is_opened_too(client, s3, bucket, at, anyone):
    client.change_bucket(bucket, versioning="enabled")
    old, own, gone = (
        s3.put_object(**at, Body=acl.encode(), ACL=acl)["VersionId"]
        for acl in ("private", "public-read", "public-read")
    )
    s3.put_object(**at, Body=b"now")
    s3.delete_object(**at, VersionId=gone)

    def statuses():
        return [anyone(f"/k?versionId={it}").status_code for it in (old, own, gone)]

    client.open_public(bucket, listing=True)
    assert (anyone("/k").content, statuses()) == (b"now", [403, 200, 403])
    client.open_public(bucket, old_versions=True)
    assert statuses() == [200, 200, 403]
    s3.delete_object(**at)
    assert (anyone("/k").status_code, "x-amz-version-id" in anyone("/k").headers) == (404, False)
    client.close_public(bucket)
    assert statuses() == [403] * 3


def test_no_other_operation_answers_unsigned(cluster, client, plain, bucket):
    info = client.put(bucket, "k", b"kept")
    client.open_public(bucket, listing=True, old_versions=True)
    # Not a client's own model, from whose paths it takes the bucket once it has used them.
    model, served = botocore.session.Session().get_service_model("s3"), set()
    for name in model.operation_names:
        operation = model.operation_model(name)
        path = operation.http["requestUri"].replace("{Bucket}", bucket).replace("{Key+}", "k")
        needed = {
            own.serialization["name"]: "1"
            for member in (operation.input_shape.required_members if operation.input_shape else ())
            if (own := operation.input_shape.members[member]).serialization.get("location")
            == "querystring"
        }
        path += "".join(f"{'&' if '?' in path else '?'}{it}=1" for it in needed)
        source = {"x-amz-copy-source": f"{bucket}/k"} if "Copy" in name else {}
        reply = plain.http.request(operation.http["method"], plain.url + path, headers=source)
        served |= set() if reply.status_code == 403 else {name}
    assert served == {"GetObject", "HeadObject", "HeadBucket", "ListObjects", "ListObjectsV2"}
    assert list(client.objects(bucket)) == [info]
    assert plain.http.get(f"{plain.url}/v1/buckets/{bucket}/objects/k").status_code == 401
    assert (
        code_of(plain.http.get(f"{plain.url}/{bucket}/k?response-content-type=a/b"))
        == "InvalidRequest"
    )

    client.put(bucket, "k", payload(MIB))
    for fragment in cluster.fragments(bucket, "k"):
        flip_block(fragment)
    failed = plain.http.get(f"{plain.url}/{bucket}/k")
    assert (failed.status_code, "node-" in failed.text) == (500, False)


def test_only_the_administrator_opens(cluster, client, s3, bucket, at, anyone):
    own = Endpoint.of(cluster, key := client.create_key()).boto
    s3.put_object(**at)
    s3.put_public_access_block(
        Bucket=bucket, PublicAccessBlockConfiguration={"IgnorePublicAcls": True}
    )
    for attempt in (
        lambda: own.put_object(**at, ACL="public-read"),
        lambda: own.put_object(**at, GrantRead=f"uri={EVERYONE['URI']}"),
        lambda: own.copy_object(Bucket=bucket, Key="copy", CopySource=at, ACL="public-read"),
        lambda: own.create_multipart_upload(**at, ACL="public-read"),
        lambda: own.put_object_acl(**at, ACL="public-read"),
        lambda: own.put_bucket_acl(Bucket=bucket, ACL="public-read"),
        lambda: own.create_bucket(Bucket="new", ACL="public-read"),
        lambda: own.put_bucket_policy(Bucket=bucket, Policy=policy(bucket, "/*")),
        lambda: own.delete_public_access_block(Bucket=bucket),
    ):
        with refused("AccessDenied", 403):
            attempt()
    with nacre.Client(cluster.url, key.token) as rest:
        with pytest.raises(nacre.ForbiddenError):
            rest.open_public(bucket)
        s3.delete_public_access_block(Bucket=bucket)
        client.open_public(bucket)
        rest.delete(bucket, "k")
        rest.delete_bucket(bucket)
        rest.restore(bucket, "k", version=next(rest.versions(bucket, "k")).version)
    assert anyone("/k").status_code == 403


def test_each_block_does_what_amazon_says(client, s3, bucket, readable):
    def block(*names):
        s3.put_public_access_block(
            Bucket=bucket, PublicAccessBlockConfiguration=dict.fromkeys(names, True)
        )
        return readable()

    at = {"Bucket": bucket, "Key": "secret"}
    s3.put_object_acl(**at, ACL="public-read")
    client.open_public(bucket, "one")
    assert block("IgnorePublicAcls") == {"one"}
    assert block("RestrictPublicBuckets") == {"secret"}
    assert block("BlockPublicAcls", "BlockPublicPolicy") == {"one", "secret"}
    for attempt in (
        lambda: s3.put_object(**at, ACL="public-read"),
        lambda: s3.put_object(Bucket=bucket, Key="new", ACL="public-read"),
        lambda: s3.put_object_acl(Bucket=bucket, Key="one2", ACL="public-read"),
        lambda: s3.put_bucket_acl(Bucket=bucket, ACL="public-read"),
        lambda: s3.put_bucket_policy(Bucket=bucket, Policy=policy(bucket, "/*")),
    ):
        with refused("AccessDenied", 403):
            attempt()
    assert client.block_public(bucket).is_blocked
    assert (readable(), client.status().public) == (set(), [])
    s3.delete_public_access_block(Bucket=bucket)
    with refused("NoSuchPublicAccessBlockConfiguration", 404):
        s3.get_public_access_block(Bucket=bucket)
    rules = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=rules)
    assert readable() == {"one"}
    with refused("AccessControlListNotSupported", 400):
        s3.put_object_acl(**at, ACL="public-read")


def test_nothing_stays_or_becomes_public_by_a_side_door(cluster, client, s3, bucket, at, anyone):
    own = Endpoint.of(cluster, client.create_key()).boto
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    upload, parts = upload_parts(s3, at, [b"1"], ACL="public-read")
    with refused("AccessDenied", 403):
        own.upload_part(**upload, PartNumber=1, Body=b"the key's")
    client.close_public(bucket)
    complete(s3, upload, parts)
    assert anyone("/k").status_code == 403

    first = s3.put_object(**at, Body=b"1", ACL="public-read")["VersionId"]
    with refused("InvalidRequest", 400):
        own.put_object(**at, Body=b"2", WriteOffsetBytes=1, ACL="private")
    own.put_object(**at, Body=b"2", WriteOffsetBytes=1)
    assert (anyone("/k").content, anyone(f"/k?versionId={first}").status_code) == (b"12", 403)

    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    with refused("BucketAlreadyOwnedByYou", 409):
        s3.create_bucket(Bucket=bucket, ACL="private")
    client.block_public(client.create_bucket("blocked").name)
    with refused("AccessDenied", 403):
        own.delete_bucket(Bucket="blocked")


def test_a_key_for_one_prefix_learns_no_public_name_outside_it(cluster, client, bucket):
    for path in ("mine/a/", "unguessable/"):
        client.open_public(bucket, path)
    key = client.create_key(buckets=[bucket], prefix="mine/")
    for path in ("", f"/{bucket}", f"/{bucket}/public"):
        seen = cluster.http.get(
            f"/v1/buckets{path}", headers={"Authorization": f"Bearer {key.token}"}
        ).text
        assert ("mine/a/" in seen, "unguessable" in seen) == (True, False)
    with refused("AccessDenied", 403):
        Endpoint.of(cluster, key).boto.get_bucket_policy(Bucket=bucket)


def test_what_would_be_long_work_for_a_short_request_is_refused(s3, bucket, anyone):
    rule = {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}
    many = [f"h{it}" for it in range(501)]
    with refused("MalformedXML", 400):
        s3.put_bucket_cors(
            Bucket=bucket, CORSConfiguration={"CORSRules": [rule | {"AllowedHeaders": many}]}
        )
    asked = {"Origin": "http://a", "Access-Control-Request-Method": "GET"}
    asked["Access-Control-Request-Headers"] = ",".join(many)
    assert code_of(anyone("/k", "OPTIONS", headers=asked)) == "BadRequest"


def test_a_folder_without_its_slash_is_not_taken_as_closed(cluster, client, bucket):
    client.open_public(bucket, "open/")
    done = cluster.run("public", "close", f"{bucket}/open")
    assert (done.returncode, "add a slash" in done.err) == (1, True)
