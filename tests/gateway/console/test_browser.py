"""The console, as a person uses it."""

import contextlib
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
    showing = ["", f"object{named}", f"delete{named}", f"audit?id={report.id}", "audits"]
    showing += [f"bucket?bucket={bucket}&prefix=../a//", f"bucket?bucket={bucket}&search=IMG"]
    client.put(bucket, f"{key}2", b"")
    client.delete(bucket, f"{key}2")
    showing += [f"versions{named}", f"deleted?bucket={bucket}&prefix=../a//"]
    showing += [f"restore?bucket={bucket}&as_of=2020-01-01T00:00"]
    browser.imitate(360, "dark")
    for page in [*showing, "nodes", "buckets", "monitor"]:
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
    browser.see("Stored")
    assert client.get(bucket, "in/k") == b"new"
    browser.click("Sign out")
    browser.see("Token")
    with pytest.raises(nacre.NotFoundError):
        client.stat(bucket, "k")
