"""The console, as a person uses it."""

import contextlib
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote

import pytest
from selenium.webdriver import ActionChains, Keys

import nacre
from support.browser import Browser
from support.data import MIB, flip_block, payload, require_tools
from support.s3 import Endpoint

HOSTILE = '<img src=x onerror="document.title=1">&amp;"'


@pytest.fixture
def browser(cluster, tmp_path):
    require_tools("chromium", "chromedriver")
    with contextlib.closing(Browser(tmp_path / "downloads")) as opened:
        opened.sign_in(cluster.url, cluster.token)
        yield opened


def test_upload_damage_audit_repair_download_edit_and_delete(cluster, client, browser, tmp_path):
    browser.see("Nothing is stored yet")
    browser.click("Go to buckets")
    browser.find("[name=name]").send_keys("scans\n")
    browser.see("Nothing is here yet")
    (file := tmp_path / "map ü#1.tif").write_bytes(data := payload(32 * MIB))
    browser.find("#upload").send_keys(str(file))
    browser.click(file.name)
    browser.see("In node order")

    flip_block(victim := cluster.fragments("scans", file.name)[1], group=7)
    client.audit(repair=False)
    browser.see("damaged: 1")  # with no reload
    assert browser.count(".file .damaged[data-group='7']") == browser.count(".parts .damaged") == 1
    browser.click("Overview")
    browser.see("the loss of 1 more node. Just now, damage in 1 place waits for repair")
    browser.click("Audit everything now")
    browser.see("Damage was found, and all of it is repaired")
    browser.see(f"{victim.node} had wrong bytes")
    browser.see("none between them is missing")
    browser.click("↓ JSON")
    assert cluster.run("report", "verify", browser.downloaded("*.json")).returncode == 0

    browser.click(f"scans/{file.name}")
    browser.see("repaired: 1")
    browser.click("Download")
    assert browser.downloaded(file.name).read_bytes() == data

    browser.find("[name=offset]").send_keys("5")
    browser.find("[name=data]").send_keys("new")
    browser.click("Review the edit…")
    browser.see("removes 3 bytes and adds 3 bytes")
    assert client.stat("scans", file.name).pending_pages == 0
    browser.click("Make the edit")
    browser.see("edit pending: 1")
    assert client.get("scans", file.name, length=10) == data[:5] + b"new" + data[8:10]
    browser.click("Delete…")
    assert client.stat("scans", file.name)
    browser.click("Delete it")
    browser.see("Nothing is here yet")
    browser.click("Undo…")
    browser.click(file.name)
    browser.click("Restore")
    browser.see("Files put back: 1")
    assert client.get("scans", file.name, length=10) == data[:5] + b"new" + data[8:10]
    browser.click("Undo this…")
    browser.see("came later, and is deleted")
    browser.click("Restore")
    browser.click("Open the bucket")
    browser.see("Nothing is here yet")
    browser.click("Overview")  # the bucket's own page would be refreshed, and get a 404
    browser.see("Audit everything now")
    client.delete_bucket("scans")
    browser.click("Buckets")
    browser.click("scans")
    browser.see("Put this folder back as it was")
    assert browser.driver.execute_script("return document.cookie") == ""
    assert browser.complaints() == []
    assert cluster.token not in cluster.log_path.read_text()


def test_every_page_fits_a_phone_and_keeps_names_as_text(cluster, client, bucket, browser):
    key = f"../a//{HOSTILE}" + "w" * 200
    client.put(bucket, key, payload(2 * MIB), metadata={"note": HOSTILE})
    flip_block(cluster.fragments(bucket, key)[0])
    report, named = client.audit(bucket, key, repair=False), f"?bucket={bucket}&key={quote(key)}"
    showing = ["", f"object{named}", f"delete{named}", f"audit?id={report.id}", "audits", "log"]
    showing += [f"bucket?bucket={bucket}&prefix=../a//", f"bucket?bucket={bucket}&search=IMG"]
    client.put(bucket, f"{key}2", b"")
    client.delete(bucket, f"{key}2")
    showing += [f"versions{named}", f"deleted?bucket={bucket}&prefix=../a//"]
    showing += [f"restore?bucket={bucket}&as_of=2020-01-01T00:00"]
    browser.imitate(360, "dark")
    for page in [*showing, "nodes", "buckets", "monitor", "access", f"settings?bucket={bucket}"]:
        browser.driver.get(f"{cluster.url}/ui/{page}")
        assert (HOSTILE in browser.find("main").text) == (page in showing), page
        assert browser.count("main img") == 0
        assert browser.driver.execute_script("return document.documentElement.scrollWidth") <= 360
    assert browser.complaints() == []


def test_the_map_lights_a_group_and_the_page_says_when_it_is_stale(
    cluster, client, bucket, browser
):
    client.put(bucket, "k", payload(4 * MIB))
    browser.driver.get(f"{cluster.url}/ui/object?bucket={bucket}&key=k")
    browser.driver.execute_script("document.getElementById('blocks').scrollIntoView()")
    ActionChains(browser.driver).move_to_element(browser.find(".file [data-group='9']")).perform()
    assert (browser.count(".ribbon .lit"), browser.count(".file .lit[data-group='9']")) == (4, 6)
    browser.find("#blocks").send_keys(Keys.ARROW_RIGHT)
    browser.see("Group 11 of 24")
    cluster.kill("gateway")
    browser.see("This page is out of date")


def test_a_stored_page_cannot_run_as_the_console(cluster, client, bucket, browser):
    script = "<script>document.documentElement.id = 'ran'</script>"
    svg = f'<svg xmlns="http://www.w3.org/2000/svg">{script}</svg>'
    for kind, content in (("text/html", script), ("image/svg+xml", svg)):
        client.put(bucket, "k", content.encode())
        asked = {"Bucket": bucket, "Key": "k", "ResponseContentType": kind}
        browser.driver.get(Endpoint.of(cluster).boto.generate_presigned_url("get_object", asked))
        assert (browser.count("script"), browser.count("#ran")) == (1, 0)


def test_an_upload_asks_before_it_replaces(cluster, client, bucket, browser, tmp_path):
    client.put(bucket, "in/k", b"old")
    (tmp_path / "k").write_bytes(b"new")
    browser.driver.get(f"{cluster.url}/ui/bucket?bucket={bucket}&prefix=in/")
    browser.find("#upload").send_keys(str(tmp_path / "k"))
    browser.see("An object of this name exists")
    assert client.get(bucket, "in/k") == b"old"
    browser.click("Replace it")
    browser.see("Stored 1 of 1 file")
    assert client.get(bucket, "in/k") == b"new"
    browser.click("Sign out")
    browser.see("Token")
    with pytest.raises(nacre.NotFoundError):
        client.stat(bucket, "k")


def test_a_preview_shows_and_runs_nothing(cluster, client, bucket, browser):
    script = "<script>top.document.title = document.documentElement.id = 'ran'</script>"
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" width="40" height="9">{script}</svg>'
    for key, kind, content in [
        ("a.html", "text/html", script),
        ("a.pdf", "application/pdf", script),
        ("a.svg", "application/octet-stream", svg),
    ]:
        client.put(bucket, key, content.encode(), content_type=kind)
        client.open_public(bucket, key)
        named = f"?bucket={bucket}&key={key}"
        for address in (f"ui/preview{named}", f"{bucket}/{key}", f"ui/object{named}"):
            browser.driver.get(f"{cluster.url}/{address}")
            assert browser.driver.title != "ran" and browser.count("#ran") == 0
        if key == "a.html":
            browser.driver.switch_to.frame(browser.find("iframe"))
            browser.see(script)
    assert browser.find("img.preview").get_property("naturalWidth") == 40


def test_a_folder_is_dropped_and_files_are_selected_by_keyboard(
    cluster, client, bucket, browser, tmp_path
):
    (folder := tmp_path / "scans/deep").mkdir(parents=True)
    for number in range(105):  # more than a browser lists at once
        (folder / f"{number}.txt").write_text(str(number))
    (tmp_path / "scans/top ü").write_bytes(b"top")
    browser.driver.get(f"{cluster.url}/ui/bucket?bucket={bucket}")
    dragged = {"items": [], "files": [str(folder.parent)], "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        event = {"type": step, "x": 600, "y": 300, "data": dragged}
        browser.driver.execute_cdp_cmd("Input.dispatchDragEvent", event)
    browser.see("✓ Stored 106 of 106 files")
    assert client.get(bucket, "scans/deep/104.txt") == b"104"

    browser.click("scans/")
    browser.see("top ü")
    browser.find("[name=file-1]").send_keys(Keys.SPACE)
    client.put(bucket, "scans/later", b"")
    browser.see("later")  # and the tick outlives that renewal
    browser.find("#zip-selected").send_keys(Keys.ENTER)
    assert zipfile.ZipFile(browser.downloaded("scans.zip")).namelist() == ["scans/top ü"]
    browser.driver.switch_to.active_element.send_keys(Keys.TAB)
    browser.driver.switch_to.active_element.send_keys(Keys.ENTER)
    browser.see("Delete 1 file?")
    browser.click("Delete them")
    browser.see("deep/")
    assert client.bucket(bucket).object_count == 106
    assert browser.complaints() == []


@contextlib.contextmanager
def another_origin(directory):
    handler = partial(SimpleHTTPRequestHandler, directory=directory)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_a_page_of_an_allowed_origin_uploads_and_reads(cluster, client, bucket, browser, tmp_path):
    s3 = Endpoint.of(cluster).client(signature_version="s3v4")
    script = """
        const [put, get, form, done] = arguments, body = new FormData();
        for (const field of Object.entries(form.fields)) body.append(...field);
        body.append("file", new Blob(["by form"]), "posted");
        const attempt = (url, how, read) => fetch(url, how).then(read).catch(() => "refused");
        (async () => done([
            await attempt(put, { method: "PUT", body: new Uint8Array([97, 98, 99]) }, (it) => it.headers.get("etag")),
            await attempt(form.url, { method: "POST", body }, (it) => it.status),
            await attempt(get, { headers: { Range: "bytes=1-1" } }, (it) => it.text()),
        ]))();
    """  # noqa: E501
    client.put(bucket, "read", b"xyz")
    urls = [
        s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "put"}),
        s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "read"}),
        s3.generate_presigned_post(bucket, "${filename}"),
    ]
    with another_origin(tmp_path) as allowed, another_origin(tmp_path) as other:
        rule = {"AllowedOrigins": [allowed], "AllowedMethods": ["GET", "PUT", "POST"]}
        rule |= {"AllowedHeaders": ["*"], "ExposeHeaders": ["ETag"]}
        s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
        browser.driver.get(other)
        assert browser.driver.execute_async_script(script, *urls) == ["refused"] * 3
        assert [it.key for it in client.objects(bucket)] == ["read"]
        browser.driver.get(allowed)
        found = browser.driver.execute_async_script(script, *urls)
    assert found == [client.stat(bucket, "put").etag, 204, "y"]
    assert client.get(bucket, "posted") == b"by form"
