import subprocess
import sys

PROGRAM = """
import atexit, threading
from covstream.kafka.background import in_background

exiting = threading.Event()
atexit.register(exiting.set)
in_background("late", lambda: exiting.wait() and print(sum(range(5_000_000)), flush=True))
in_background("hung", threading.Event().wait)
"""


def test_a_process_ends_after_its_background_work_unless_that_hangs():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, timeout=60)
    assert (done.returncode, done.stdout) == (0, b"12499997500000\n")
