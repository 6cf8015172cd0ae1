"""HTTP on loopback, as a kubelet or Grafana would ask."""

from urllib.request import ProxyHandler, build_opener

from tests.support.waiting import wait_for


def get(port, path):
    """The body, or "" unless the answer is a success."""
    try:
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}", timeout=10) as r:
            return r.read().decode()
    except OSError:
        return ""


def await_answer(child, port, path):
    """Wait until `path` succeeds. Fails at once, with the child's output, if that ends."""
    wait_for(lambda: not child.running or get(port, path), child.output)
    assert child.running, child.output()
