import subprocess
import sys

import pytest

LOGINS = """
import sys, threading, pathlib, psutil
from controller_service.servers.__main__ import _return_freed_memory
from surgeline_core.access.accounts import Accounts

def log_in():
    for _ in range(2):
        accounts.verify("nobody", "not a password")

_return_freed_memory()
accounts, before = Accounts(pathlib.Path(sys.argv[1])), psutil.Process().memory_info().rss
threads = [threading.Thread(target=log_in) for _ in range(3)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
print(psutil.Process().memory_info().rss - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it is about glibc")
def test_checking_passwords_leaves_no_memory_behind(tmp_path):
    assert int(subprocess.check_output([sys.executable, "-c", LOGINS, tmp_path], timeout=120)) < 5e6
