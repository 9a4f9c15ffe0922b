"""Lists of digests, as tools and people save them."""

import hashlib
import json
import subprocess
import unicodedata

import pytest

from nacre import Edit, InvalidRequestError
from nacre.cli.folders import digest_lists
from support.folders import lay_out, sha256, succeeded

FILES = {"a b.tif": b"a", "sub/é (1).tif": b"b"}
MD5, SHA = hashlib.md5(b"a").hexdigest(), sha256(b"a")
NAME = "sub/é (1).tif"


def read(tmp_path, content, **options):
    (tmp_path / "list").write_bytes(content if isinstance(content, bytes) else content.encode())
    with (tmp_path / "list").open("rb") as file:
        return [
            (it.path, it.algorithm, it.digest) for it in digest_lists.read(file, "list", **options)
        ]


@pytest.mark.parametrize(
    "text",
    [
        f"{SHA}  {NAME}\n",
        f"# made today\n\n{SHA.upper()} *./{NAME}",
        f"{SHA} {NAME}\r",
        f"{SHA}\t{NAME}\0",
        f"SHA256 ({NAME}) = {SHA}\n",
        f"SHA2-256({NAME})= {SHA}\n",
        f"{NAME} {SHA}\n",
        f"SHA256 hash of {NAME}:\r\n{SHA}\r\nCertUtil: -hashfile command completed.\r\n",
        f"\r\nAlgorithm  Hash  Path\r\n---------  ----  ----\r\nSHA256     {SHA}  {NAME}   \r\n",
        f"Algorithm : SHA256\r\nHash      : {SHA}\r\nPath      : {NAME}\r\n",
        f'#TYPE FileHash\r\n"Algorithm","Hash","Path"\r\n"SHA256","{SHA}","{NAME}"\r\n',
        f"Delivery 7;;\nFile name;Size;SHA-256\n{NAME};1;{SHA}\nsub;;\n;;\n",
        f"%%%% HASHDEEP-1.0\n%%%% size,sha256,filename\n## $ hashdeep\n1,{SHA},./{NAME}\n",
    ],
)
def test_each_form_in_each_encoding(tmp_path, text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        assert read(tmp_path, text.encode(encoding)) == [(NAME, "sha256", SHA)]
    assert read(tmp_path, text.encode("cp1252"), encoding="cp1252") == [(NAME, "sha256", SHA)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{SHA}  a\nnonsense\n", "Line 2 of list is not a digest"),
        (f"{SHA[:56]}  a\n", "not MD5"),
        (f"SHA3-256 (a) = {SHA}\n", "not MD5"),
        (f"{SHA}  é\n".encode("cp1252"), "--encoding"),
        (f"SHA256  {SHA}  su...\n", "cut short"),
        ("SHA256 hash of a:\n", "lacks its digest"),
        (f"{SHA}  " + "a" * 100_000, "16,384 characters"),
        *(
            (f"{SHA}  {it}\n", "outside the folder")
            for it in ("../a", "a/../../b", "/etc/a", "..\\a", "C:\\a", "\\\\host\\a")
        ),
    ],
    ids=lambda it: str(it)[-20:],
)
def test_what_is_refused(tmp_path, content, message):
    with pytest.raises(InvalidRequestError, match=message):
        read(tmp_path, content)


def test_a_common_start_is_stripped_and_an_oversized_list_is_not_read(tmp_path):
    assert read(tmp_path, f"{MD5}  D:\\Scans\\a\\b\n", root="d:\\scans\\") == [("a\\b", "md5", MD5)]
    with (tmp_path / "huge").open("w+b") as file:
        file.truncate(digest_lists.LIST_BYTES_MAX + 1)
        with pytest.raises(InvalidRequestError, match="1 GiB"):
            next(digest_lists.read(file, "huge"))


def verify(cluster, bucket, tmp_path, content, *flags):
    (tmp_path / "list").write_bytes(content)
    done = cluster.run("verify", f"{bucket}/in", "--manifest", tmp_path / "list", "--json", *flags)
    found = json.loads(done.out)
    assert done.returncode == bool(found["differences"])
    return {it["path"]: it["kind"] for it in found["differences"]}, found["files_read"]


def test_sha256sum_and_nacre_read_each_other(cluster, client, bucket, tmp_path):
    files = FILES | {"back\\slash": b"c", "new\nline": b"d", " space": b"e", "*star": b"f"}
    root = lay_out(tmp_path / "files", files)
    for name, content in files.items():
        client.put(bucket, f"in/{name}", content)
    client.put(bucket, "in/empty/", b"")
    client.put(bucket, "in-other", b"")
    ours = cluster.run("manifest", f"{bucket}/in").stdout
    assert ours == subprocess.check_output(["sha256sum", "--", *sorted(files)], cwd=root)
    assert verify(cluster, bucket, tmp_path, ours) == ({}, 0)
    of_a_bag = "".join(
        f"{sha256(it)}  data/{name}".replace("\n", "%0A") + "\n" for name, it in files.items()
    )
    assert verify(cluster, bucket, tmp_path, of_a_bag.encode(), "--strip", "data") == ({}, 0)
    for command, count in (
        (["md5sum", "-b"], 0),
        (["sha512sum", "--tag"], 6),
        (["sha512sum", "-z"], 0),
    ):
        theirs = subprocess.check_output([*command, "--", *files], cwd=root)
        assert verify(cluster, bucket, tmp_path, theirs) == ({}, count)


def test_it_names_what_is_changed_missing_extra_and_lost(cluster, client, bucket, tmp_path):
    def decomposed(name):
        return unicodedata.normalize("NFD", name)

    listed = ("same", "edited", "missing", "lost", "sub\\é", "ḉ")
    content = "".join(f"{SHA}  {name}\r\n" for name in listed).encode("utf-16")
    for name in (
        "same",
        "edited",
        "extra",
        "lost",
        decomposed("sub/é"),
        decomposed("ḉ"),
        "ç\u0301",
    ):
        client.put(bucket, f"in/{name}", b"a")
    client.put(bucket, "in/its own copy", content)
    client.edit(bucket, "in/edited", Edit.replace(0, b"b"))
    for fragment in cluster.fragments(bucket, "in/lost"):
        fragment.path.unlink()
    differences = {"edited": "changed", "missing": "missing", "extra": "extra"}
    differences |= {
        "ḉ": "missing",
        decomposed("ḉ"): "extra",
        "ç\u0301": "extra",
    }  # either may be meant

    assert verify(cluster, bucket, tmp_path, content) == (differences, 1)
    assert (
        "compared the list with the store's records"
        in cluster.run("verify", f"{bucket}/in", "--manifest", tmp_path / "list").out
    )
    assert verify(cluster, bucket, tmp_path, content, "--reread") == (
        differences | {"lost": "lost"},
        4,
    )
    client.audit(bucket)
    assert verify(cluster, bucket, tmp_path, content) == (differences | {"lost": "lost"}, 0)
    listing = cluster.run("manifest", f"{bucket}/in")
    assert (listing.returncode, "lost" in listing.out, "in/lost" in listing.err) == (1, False, True)
    assert succeeded(cluster.run("manifest", f"{bucket}/in/same")) == f"{SHA}  same\n"
