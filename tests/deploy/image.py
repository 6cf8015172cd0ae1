"""Runs the Dockerfile's steps, and commands in the result, with no container engine.

The system's own /usr stands in for the base image, and bubblewrap gives each command a root
folder, mounts and process ids of its own.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.needs import ROOT, lacking, tool

_PATH = "/usr/bin:/bin"
_NETWORK = re.compile(r"PIP_|SSL_|.*_proxy$", re.I)


def _sandbox(root):
    return [
        *(tool("bwrap", "run .ci/tools"), "--unshare-pid", "--as-pid-1", "--die-with-parent"),
        *("--bind", root, "/", "--ro-bind", "/usr", "/usr", "--proc", "/proc", "--dev", "/dev"),
    ]


def _copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, symlinks=True)
    else:
        shutil.copy(source, target)


class Image:
    def __init__(self, folder):
        if os.geteuid() != 0:
            lacking("needs root, to run the worker as another user")
        trial = [*_sandbox(folder), "--ro-bind", "/", "/", "/usr/bin/python3", "-m", "pip", "-V"]
        if subprocess.run(trial).returncode:
            lacking("needs the system's pip, and namespaces for bubblewrap: run .ci/tools")
        self._folder = folder
        self._stages = {}
        text = (ROOT / "Dockerfile").read_text().replace("\\\n", "")
        for instruction, argument in re.findall(r"^([A-Z]+) (.*)", text, re.M):
            self._apply(instruction, argument)

    def _apply(self, instruction, argument):
        match instruction, shlex.split(argument):
            case "FROM", [*_, name]:
                self.root = self._stages[name] = self._folder / f"stage-{len(self._stages)}"
                (self.root / "tmp").mkdir(parents=True)
                for name in "bin", "lib", "lib64":
                    (self.root / name).symlink_to(f"usr/{name}")
                self.environment, self._workdir = {"PATH": _PATH}, ""
            case "WORKDIR", [path]:
                self._workdir = path
            case "COPY", [stage, source, target] if stage.startswith("--from="):
                _copy(Path(f"{self._stages[stage[7:]]}{source}"), Path(f"{self.root}{target}"))
            case "COPY", [*sources, target]:
                for source in sources:
                    assert f"!{source}" in (ROOT / ".dockerignore").read_text().split()
                    name = Path(source).name if target.endswith("/") else ""
                    path = Path(self._workdir, target, name)
                    _copy(ROOT / source, Path(f"{self.root}{path}"))
            case "RUN", _:
                network = {k: v for k, v in os.environ.items() if _NETWORK.match(k)}
                mounts = ("--ro-bind", "/etc", "/etc", "--chdir", self._workdir)
                command = [*_sandbox(self.root), *mounts, "sh", "-c", argument]
                subprocess.run(command, env=self.environment | network, check=True)
            case "ENV", pairs:
                self.environment |= (pair.replace("$PATH", _PATH).split("=", 1) for pair in pairs)
            case "USER", [user]:
                self.user = tuple(map(int, user.split(":")))
            case "ENTRYPOINT", _:
                self.entrypoint = json.loads(argument)
            case _:
                assert instruction in ("ARG", "EXPOSE", "CMD"), f"cannot run {instruction}"

    def command(self, arguments, user=None, files=None, writable=("/tmp",)):
        """A command line that runs `arguments` as process 1, with only `writable` writable.

        `files` maps paths to their text. The caller passes the environment.
        """
        uid, gid = user or self.user
        mounts = [word for path in writable for word in ("--perms", "1777", "--tmpfs", path)]
        for path, text in (files or {}).items():
            source = Path(tempfile.mkdtemp(dir=self._folder), "file")
            source.write_text(text)
            source.chmod(0o644)
            Path(f"{self.root}{path}").parent.mkdir(parents=True, exist_ok=True)
            mounts += ["--ro-bind", source, path]
        return [
            *(*_sandbox(self.root), *mounts, "--remount-ro", "/", "--chdir", "/", "setpriv"),
            *(f"--reuid={uid}", f"--regid={gid}", "--clear-groups", "--no-new-privs"),
            *("--inh-caps=-all", "--bounding-set=-all", "--pdeathsig=keep", *arguments),
        ]

    def run(self, *arguments, variables=None, input=None, **options):
        command = self.command(arguments, **options)
        environment = self.environment | (variables or {})
        return subprocess.run(command, env=environment, input=input, capture_output=True, text=True)
