"""URLs with Signature Version 2, whose text to sign is ambiguous and leaves much out."""

from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest

from support.s3 import Endpoint, code_of


def fields_of(url):
    return dict(parse_qsl(urlsplit(url).query))


def test_a_download_name_cannot_make_a_url_for_another_object(plain, client, bucket, at):
    client.put(bucket, "secret", b"secret")
    name = f"x\n9999999999\n/{bucket}/secret"
    url = plain.boto.generate_presigned_url("get_object", at | {"ResponseContentDisposition": name})
    given = fields_of(url)
    del given["response-content-disposition"]
    moved = f"\n{given['Expires']}\n/{bucket}/k?response-content-disposition=x"
    forged = urlencode(given | {"Expires": "9999999999", "content-type": moved})
    assert code_of(plain.http.get(f"{plain.url}/{bucket}/secret?{forged}")) == "InvalidArgument"


def test_a_header_s_name_cannot_swallow_its_value(plain, client, bucket, at):
    client.put(bucket, "k", b"old")
    url = plain.boto.generate_presigned_url("put_object", at | {"Tagging": "a:b"})
    forged = url.replace("x-amz-tagging=a%3Ab", "x-amz-tagging%3Aa=b")
    assert forged != url and code_of(plain.http.put(forged)) == "InvalidArgument"
    assert client.get(bucket, "k") == b"old"


def test_no_operation_is_served_that_the_signature_leaves_out(plain, client, bucket, at):
    client.put(bucket, "k", b"old")
    old, new = plain.boto, plain.client(signature_version="s3v4")
    wanted = {"x-amz-object-attributes": "ETag"}
    for operation, name, headers in [
        ("get_object_attributes", at | {"ObjectAttributes": ["ETag"]}, wanted),
        ("get_bucket_encryption", {"Bucket": bucket}, {}),
        ("get_bucket_ownership_controls", {"Bucket": bucket}, {}),
        ("get_bucket_policy_status", {"Bucket": bucket}, {}),
        ("get_public_access_block", {"Bucket": bucket}, {}),
    ]:
        urls = (signer.generate_presigned_url(operation, name) for signer in (old, new))
        codes = [code_of(plain.http.get(url, headers=headers)) for url in urls]
        assert codes == ["AccessDenied", 200], operation
    for operation, name in [("get_object_tagging", at), ("list_objects_v2", {"Bucket": bucket})]:
        assert plain.http.get(old.generate_presigned_url(operation, name)).status_code == 200


@pytest.mark.parametrize("by", ["flag", "variable", "file"])
def test_version_2_can_be_turned_off(cluster, start_cluster, tmp_path, by):
    if by == "flag":
        endpoint = Endpoint.of(cluster, url=cluster.second_gateway("--no-s3-v2").url)
    else:
        (settings := tmp_path / "nacre.toml").write_text("s3_v2 = false\n")
        flags, env = (["--config", settings], {}) if by == "file" else ([], {"NACRE_S3_V2": "off"})
        endpoint = Endpoint.of(start_cluster("--nodes=2", "--profile=rs:1+1", *flags, env=env))
    for version, expected in [(None, "InvalidRequest"), ("s3v4", "NoSuchBucket")]:
        signer = endpoint.client(signature_version=version)
        url = signer.generate_presigned_url("get_object", {"Bucket": "absent", "Key": "k"})
        assert code_of(endpoint.http.get(url)) == expected
