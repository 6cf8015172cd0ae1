"""Follows a page of the manual: saves its files, runs its commands and checks what they print."""

import os
import re
import shlex
import sys
from pathlib import Path

from covstream.local.child import Child
from tests.support.needs import ROOT
from tests.support.waiting import wait_for


def blocks(page):
    """The language and the text of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M)


def commands(language, text):
    """Each command of a block, with the output that is shown for it."""
    text = re.sub(r" \\\n +", " ", text)
    if language == "sh":
        return [(line, "") for line in text.splitlines()]
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M)


def shows(output, shown):
    """Whether the output has these lines in a row. `...` stands for any text, or any lines."""
    pattern = ".*?".join(re.escape(" ".join(piece.split())) for piece in shown.split("..."))
    return re.search(rf"(?<!\S){pattern}(?!\S)", " ".join(output.split())) is not None


class Shell:
    """A reader's terminal, in a folder that stands for the clone."""

    def __init__(self, folder, variables):
        self._folder = folder
        self._children = []
        self._jobs = []
        path = [str(Path(sys.executable).parent), str(ROOT / ".tools"), os.environ["PATH"]]
        self._variables = os.environ | variables | {"PATH": os.pathsep.join(path)}
        self._variables |= {"PYTHONUNBUFFERED": "1", "COLUMNS": "80"}
        for name in "docs", "helm":
            (folder / name).symlink_to(ROOT / name)

    def follow(self, page, is_run):
        """Returns the output of each command that `is_run` chose."""
        outputs = {}
        for language, text in blocks(page):
            if name := re.match(r"# (\w+\.\w+)\n", text):
                (self._folder / name[1]).write_text(text)
            elif language in ("sh", "console"):
                for command, shown in commands(language, text):
                    if is_run(command):
                        outputs[command] = self.run(command, shown)
        return outputs

    def run(self, command, shown=""):
        if command.endswith("&"):
            self._jobs.append(self._start(command.removesuffix("&")))
            return ""
        child = self._start(command)
        if not shown or command.startswith(("covstream send", "helm")):
            assert child.wait() == 0, child.output()
            assert shows(child.output(), shown or "..."), child.output()
            return child.output()
        last = ""

        def has_shown():
            """A command that reads is tried again, as a reader would, until the worker is done."""
            nonlocal child, last
            assert all(job.running for job in self._jobs), self._logs()
            ended, last = not child.running, child.output() or last
            if ended and not shows(last, shown):
                child = self._start(command)
            return shows(last, shown)

        wait_for(has_shown, lambda: f"{command} to print\n{shown}and not\n{last}", 180)
        child.kill()
        return last

    def close(self):
        for child in self._children:
            child.kill()

    def _start(self, command):
        script = f"cd {shlex.quote(str(self._folder))} && exec {command}"
        log = self._folder / f"{len(self._children)}.out"
        self._children.append(Child(["bash", "-c", script], log, self._variables))
        return self._children[-1]

    def _logs(self):
        logs = [file.read_text() for file in self._folder.glob("*.log")]
        return "\n".join(text[-2000:] for text in [*logs, *(job.output() for job in self._jobs)])
