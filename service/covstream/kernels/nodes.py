"""A stream's open intervals or periods: a list, oldest first, of nodes from a pool.

A node's number is its start divided by its length. Node 0 means none, and its `later` starts the
list of free nodes. A stream's record has its `oldest_node`, and the `last_node` that was written,
where the next search starts.
"""

import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints, Records, inner

NODE = np.dtype([("number", "<i8"), ("later", "<i8")])


@inner
def node_for(nodes: Records, stream: np.void, number: int) -> tuple[int, bool]:
    """The stream's node of this number, and whether it has just been opened. One must be free."""
    earlier, node = 0, stream["last_node"]
    if node == 0 or nodes[node]["number"] > number:
        node = stream["oldest_node"]
    while node and nodes[node]["number"] < number:
        earlier, node = node, nodes[node]["later"]
    is_new = node == 0 or nodes[node]["number"] != number
    if is_new:
        later, node = node, nodes[0]["later"]
        nodes[0]["later"] = nodes[node]["later"]
        nodes[node]["number"], nodes[node]["later"] = number, later
        if earlier:
            nodes[earlier]["later"] = node
        else:
            stream["oldest_node"] = node
    stream["last_node"] = node
    return int(node), is_new


@inner
def free_oldest(nodes: Records, stream: np.void) -> None:
    node = stream["oldest_node"]
    stream["oldest_node"] = nodes[node]["later"]
    if stream["last_node"] == node:
        stream["last_node"] = 0
    nodes[node]["later"], nodes[0]["later"] = nodes[0]["later"], node


def nodes_of(nodes: Records, stream: np.void) -> list[int]:
    own, node = [], stream["oldest_node"]
    while node:
        own.append(int(node))
        node = nodes["later"][node]
    return own


def free_all(nodes: Records, stream: np.void) -> int:
    """Free a stream's nodes, and return how many it had. Its record is left as it is."""
    if own := nodes_of(nodes, stream):
        nodes["later"][own[-1]], nodes["later"][0] = nodes["later"][0], own[0]
    return len(own)


def has_free(nodes: Records, wanted: int) -> bool:
    node = 0
    return all(node := nodes["later"][node] for _ in range(wanted))


def open_all(nodes: Records, stream: np.void, numbers: Ints) -> list[int]:
    """Give a stream that has none a node of each number, in order. Enough must be free."""
    own, later = [], nodes["later"]
    for _ in numbers:
        own.append(int(later[0]))
        later[0] = later[own[-1]]
    if own:
        stream["oldest_node"], later[own], nodes["number"][own] = own[0], [*own[1:], 0], numbers
    return own


def with_more(nodes: Records, more: int) -> Records:
    """A copy of the pool with `more` free nodes added."""
    old, nodes = len(nodes), lengthened(nodes, len(nodes) + more)
    nodes["later"][old:] = np.append(np.arange(old + 1, old + more), nodes["later"][0])
    nodes["later"][0] = old
    return nodes
