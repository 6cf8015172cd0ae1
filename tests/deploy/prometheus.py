"""Real Prometheus on loopback, which scrapes and evaluates several times a second."""

import json
from urllib.parse import urlencode

from covstream.local.broker import free_port
from tests.deploy.probes import await_answer, get
from tests.support.needs import tool


class Prometheus:
    """`jobs` maps a job's name to its target's port. `start` is the fixture of that name."""

    def __init__(self, start, folder, jobs, rules=()):
        self._port = free_port()
        (folder / "rules.yaml").write_text(json.dumps({"groups": [{"name": "a", "rules": rules}]}))
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": ["rules.yaml"],
            "scrape_configs": [
                {"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
                for job, port in jobs.items()
            ],
        }
        (folder / "prometheus.yaml").write_text(json.dumps(config))
        command = [
            tool("prometheus", "run .ci/tools"),
            f"--config.file={folder / 'prometheus.yaml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            f"--web.listen-address=127.0.0.1:{self._port}",
        ]
        await_answer(start(command), self._port, "/-/ready")

    def query(self, query):
        answer = get(self._port, "/api/v1/query?" + urlencode({"query": query}))
        assert answer, f"Prometheus refuses {query}"
        return json.loads(answer)["data"]["result"]
