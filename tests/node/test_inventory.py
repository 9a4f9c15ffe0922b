import os

from nacre_node import inventory


def test_each_folder_is_read_once_however_many_pages_it_holds(tmp_path, monkeypatch):
    def whole(after=""):
        while after is not None:
            yield from (page := lister.page(after)).names
            after = page.next

    names = [
        f"{shard}{at:02}"
        for shard, count in [("00", 3), ("7f", 20), ("ff", 4)]
        for at in range(count)
    ]
    for name in names:
        (tmp_path / name[:2]).mkdir(exist_ok=True)
        (tmp_path / name[:2] / name).touch()
    read, listdir, lister = [], os.listdir, inventory.Inventories(tmp_path)
    monkeypatch.setattr(inventory, "INVENTORY_NAMES_MAX", 4)
    monkeypatch.setattr(os, "listdir", lambda path: read.append(path[-2:]) or listdir(path))
    assert ([*whole()], read) == (names, ["00", "7f", "ff"])
    lister.page("")  # whose caller never comes back
    (tmp_path / "7f/7f99").touch()
    assert [*whole()] == sorted([*names, "7f99"])
    assert [*whole("7f17")][:2] == ["7f18", "7f19"]
