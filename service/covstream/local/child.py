"""A child process that cannot outlive its parent."""

import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

# Its input ends only when the parent has gone, however that came about.
_WATCHDOG = """
import os, shutil, sys, time
sys.stdin.read()
try:
    os.kill(int(sys.argv[1]), 9)
finally:
    time.sleep(0.5)  # Let a last write land before the folder goes.
    for scratch in sys.argv[2:]:
        shutil.rmtree(scratch, ignore_errors=True)
"""


class Child:
    """Runs `command` with its output appended to `log`.

    It has a session of its own, so Ctrl-C reaches only the parent, which picks the order in which
    its children stop. If the parent dies, the child is killed and the folder `scratch` deleted.
    """

    def __init__(
        self,
        command: Sequence[str],
        log: Path,
        environment: Mapping[str, str] | None = None,
        *,
        scratch: Path | None = None,
    ) -> None:
        self._log = log
        leftovers = [str(scratch)] if scratch else []
        with log.open("ab") as output:
            self._log_start = output.tell()
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,
            )
            self.pid = self._process.pid
            self._watchdog = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(self.pid), *leftovers],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def wait(self) -> int:
        """Block until the process ends, and return its exit code."""
        code = self._process.wait()
        self.kill()  # The watchdog must not outlive the process id that it knows.
        return code

    def output(self) -> str:
        """All that the process has written."""
        with self._log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def print_tail(self) -> None:
        """Show the last of the output on standard error."""
        print(*self.output().splitlines()[-20:], sep="\n", file=sys.stderr)

    def stop(self, grace: float = 30) -> None:
        """SIGTERM, then SIGKILL after `grace` seconds or an interrupt. Blocks until it has gone."""
        try:
            self._process.terminate()
            self._process.wait(grace)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self.kill()

    def kill(self) -> None:
        """SIGKILL. Blocks until it has gone."""
        self._process.kill()
        self._watchdog.kill()
        self._watchdog.__exit__(None, None, None)
        self._process.wait()
