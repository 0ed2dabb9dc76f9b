import os
import sys

import pytest

from surgeline_core.files.output import create_folder, write_text


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot sync a folder")
def test_a_file_is_synced_before_it_gets_its_name_and_each_changed_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "a" / "b" / "retained.json", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    create_folder(path.parent)
    write_text(path, "{}")
    expected = [(tmp_path / "a", False), (tmp_path, False), (path, False), (path.parent, True)]
    assert synced == [(item.stat().st_ino, is_named) for item, is_named in expected]
