"""Kubernetes' own API server, on etcd and on loopback. No controller or kubelet runs."""

import json
import secrets
import ssl
import subprocess
import urllib.error
import urllib.request
from contextlib import suppress

from covstream.local.broker import free_port
from tests.deploy.cluster import certificate
from tests.support.needs import tool
from tests.support.waiting import wait_for

REMEDY = "run .ci/long-tools"


class ApiServer:
    def __init__(self, start, folder):
        self._token, self._ca, self._folder = secrets.token_hex(16), folder / "ca.crt", folder
        (key := folder / "key").write_text(certificate(self._ca))
        (folder / "tokens").write_text(f"{self._token},admin,admin,system:masters\n")
        clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        etcd = {
            "data-dir": folder / "etcd",
            "listen-client-urls": clients,
            "advertise-client-urls": clients,
            "listen-peer-urls": peers,
            "initial-advertise-peer-urls": peers,
            "initial-cluster": f"default={peers}",
        }
        start([tool("etcd", REMEDY), *_flags(etcd)])
        self.url = f"https://127.0.0.1:{(port := free_port())}"
        options = {
            "etcd-servers": clients,
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "endpoint-reconciler-type": "none",
            "secure-port": port,
            "tls-cert-file": self._ca,
            "tls-private-key-file": key,
            "token-auth-file": folder / "tokens",
            "authorization-mode": "RBAC",
            "service-account-issuer": self.url,
            "service-account-key-file": key,
            "service-account-signing-key-file": key,
            "service-cluster-ip-range": "10.0.0.0/24",
        }
        server = start([tool("kube-apiserver", REMEDY), *_flags(options)])

        def ready():
            assert server.running, server.output()[-3000:]
            with suppress(OSError):
                return self.request("GET", "/api/v1/namespaces/default")[0] == 200

        wait_for(ready, lambda: server.output()[-3000:], timeout=180)

    def request(self, method, path, body=None):
        """The status and the JSON of the reply."""
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": f"application/{kind}"}
        data = None if body is None else json.dumps(body).encode()
        asked = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            reply = urllib.request.urlopen(
                asked, context=ssl.create_default_context(cafile=self._ca)
            )
        except urllib.error.HTTPError as refusal:
            reply = refusal
        with reply:
            return reply.status, json.load(reply)

    def define(self, group, version, kind):
        """A custom resource with no schema, in place of the one that an operator would install."""
        plural, anything = f"{kind.lower()}s", {"x-kubernetes-preserve-unknown-fields": True}
        served = {"name": version, "served": True, "storage": True}
        served["schema"] = {"openAPIV3Schema": {"type": "object", **anything}}
        spec = {"group": group, "scope": "Namespaced", "versions": [served]}
        spec["names"] = {"kind": kind, "plural": plural}
        definition = {"metadata": {"name": f"{plural}.{group}"}, "spec": spec}
        path = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"
        assert self.request("POST", path, definition)[0] == 201
        wait_for(lambda: self._serves(f"/apis/{group}/{version}/{plural}"), kind)

    def helm(self, *arguments):
        """Run Helm in the namespace `risk`, and return its output. Any warning fails."""
        login = {"kube-apiserver": self.url, "kube-token": self._token, "kube-ca-file": self._ca}
        command = [tool("helm", "run .ci/tools"), *arguments, "--namespace=risk", *_flags(login)]
        done = subprocess.run(
            command, env={"HOME": str(self._folder)}, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    def _serves(self, path):
        with suppress(ValueError):  # a plain "404 page not found"
            return self.request("GET", path)[0] == 200


def _flags(options):
    return [f"--{name}={value}" for name, value in options.items()]
