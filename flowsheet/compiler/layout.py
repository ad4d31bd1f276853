"""A layered layout of a directed graph with cycles (Sugiyama, Tagawa and Toda, 1981)."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import accumulate, pairwise
from statistics import fmean
from typing import NamedTuple

Point = tuple[float, float]
Vertex = str | tuple[int, int]  # a node, or where edge number i crosses layer j

_LAYER_GAP = 76.0
_BEND_WEIGHT = 0.001  # so that lines give way to blocks
_NODE_GAP = 22.0
_SWEEPS = 4


class Edge(NamedTuple):
    source: str
    target: str


@dataclass(frozen=True)
class Layout:
    """A drawing that runs from left to right."""

    corners: dict[str, Point]  # top left
    spans: dict[str, Point]  # the left and right side of each node's layer
    routes: list[list[Point]]  # where each edge enters and leaves the layers that it passes
    backward: set[int]  # the edges that close a cycle; they pass the layers of both their ends too
    size: Point


def recycles(nodes: Sequence[str], edges: Sequence[Edge]) -> set[int]:
    """The edges that lead back upstream, in a depth-first search from the nodes that nothing feeds."""
    leaving = defaultdict(list)
    for number, edge in enumerate(edges):
        leaving[edge.source].append(number)
    fed = {edge.target for edge in edges}
    backward, on_path = set(), dict[str, bool]()
    for root in sorted(nodes, key=lambda node: node in fed):
        stack = [] if root in on_path else [(root, iter(leaving[root]))]
        while stack:
            node, numbers = stack[-1]
            on_path[node] = True
            for number in numbers:
                target = edges[number].target
                if target not in on_path:
                    stack.append((target, iter(leaving[target])))
                    break
                if on_path[target]:
                    backward.add(number)
            else:
                on_path[stack.pop()[0]] = False
    return backward


def _backward(nodes: Sequence[str], edges: Sequence[Edge], weak: Container[int]) -> set[int]:
    strong = [number for number in range(len(edges)) if number not in weak]
    backward = {strong[place] for place in recycles(nodes, [edges[number] for number in strong])}
    forward = [edges[number] for number in strong if number not in backward]
    # A controller stands after what it measures, so that it is its move that leads back.
    plant = {end for edge in forward for end in edge}
    for number in sorted((n for n in range(len(edges)) if n in weak), key=lambda n: edges[n].target in plant):
        if recycles(nodes, [*forward, edges[number]]):
            backward.add(number)
        else:
            forward.append(edges[number])
    return backward


def lay_out(
    sizes: Mapping[str, Point],
    edges: Sequence[Edge],
    *,
    borders: bool,
    gates: Container[str],
    weak: Container[int] = (),
) -> Layout:
    """Place nodes of the given sizes. With `borders`, the first and last layers hold only the `gates`.

    Where a cycle has one of the `weak` edges in it, that one leads back.
    """
    backward = _backward(list(sizes), edges, weak)
    inner = [edge for number, edge in enumerate(edges) if number not in backward and not any(e in gates for e in edge)]
    depth = {node: layer + borders for node, layer in _depths([n for n in sizes if n not in gates], inner).items()}
    layers: list[list[Vertex]] = [[] for _ in range(max(depth.values()) + 1 + borders)]
    depth |= {edge.source: 0 for edge in edges if edge.source in gates}
    depth |= {edge.target: len(layers) - 1 for edge in edges if edge.target in gates}
    for node in sizes:
        layers[depth[node]].append(node)
    bends, chains = [], list[list[Vertex]]()
    for number, (source, target) in enumerate(edges):
        back = number in backward
        crossed = range(depth[target], depth[source] + 1) if back else range(depth[source] + 1, depth[target])
        for layer in crossed:
            layers[layer].append((number, layer))
        bends.append([(number, layer) for layer in crossed])
        chains.append([*bends[-1]] if back else [source, *bends[-1], target])
    heights = {vertex: sizes[vertex][1] if isinstance(vertex, str) else 0.0 for layer in layers for vertex in layer}
    middles = _middles(layers, chains, heights)
    widths = [max((sizes[vertex][0] for vertex in layer if isinstance(vertex, str)), default=0.0) for layer in layers]
    lefts = accumulate((width + _LAYER_GAP for width in widths), initial=0.0)
    spans = [(left, left + width) for left, width in zip(lefts, widths, strict=False)]
    routes = [[(side, middles[bend]) for bend in route for side in spans[bend[1]]] for route in bends]
    return Layout(
        corners={
            n: ((sum(spans[depth[n]]) - width) / 2, middles[n] - height / 2) for n, (width, height) in sizes.items()
        },
        spans={node: spans[depth[node]] for node in sizes},
        routes=[route[::-1] if number in backward else route for number, route in enumerate(routes)],
        backward=backward,
        size=(spans[-1][1], max(middles[vertex] + heights[vertex] / 2 for vertex in middles)),
    )


def _depths(nodes: list[str], edges: list[Edge]) -> dict[str, int]:
    """Each node's layer: after all that feed it, and for a feed, just before its first use."""
    before: dict[str, list[str]] = {node: [] for node in nodes}
    after = defaultdict(list)
    for source, target in edges:
        before[target].append(source)
        after[source].append(target)
    depth: dict[str, int] = {}
    for node in TopologicalSorter(before).static_order():
        depth[node] = max((depth[source] + 1 for source in before[node]), default=0)
    for node in nodes:
        if not before[node] and after[node]:
            depth[node] = min(depth[target] for target in after[node]) - 1
    return depth


def _middles(
    layers: list[list[Vertex]], chains: list[list[Vertex]], heights: Mapping[Vertex, float]
) -> dict[Vertex, float]:
    """Vertical positions, from sweeps that pull each vertex towards its neighbours in the layer just placed."""
    before, after = defaultdict(list), defaultdict(list)
    for chain in chains:
        for left, right in pairwise(chain):
            before[right].append(left)
            after[left].append(right)
    middles: dict[Vertex, float] = {}
    for layer in layers:
        middles |= _stack(dict.fromkeys(layer, 0.0), heights)
    for sweep in range(2 * _SWEEPS + 1):
        neighbours, order = (after, layers[::-1]) if sweep % 2 else (before, layers)
        for layer in order:
            middles |= _stack({v: fmean(middles[other] for other in neighbours[v] or [v]) for v in layer}, heights)
    top = min(middles[vertex] - heights[vertex] / 2 for vertex in middles)
    return {vertex: middle - top for vertex, middle in middles.items()}


def _stack(wishes: Mapping[Vertex, float], heights: Mapping[Vertex, float]) -> dict[Vertex, float]:
    """The positions without overlap that are nearest the wished ones, by pooling adjacent violators."""
    order = sorted(wishes, key=wishes.__getitem__)
    offsets = [0.0]
    for upper, lower in pairwise(order):
        offsets.append(offsets[-1] + (heights[upper] + heights[lower]) / 2 + _NODE_GAP)
    pools: list[tuple[float, float, int]] = []  # weighted sum, weight and count
    for vertex, offset in zip(order, offsets, strict=False):
        weight = 1.0 if heights[vertex] else _BEND_WEIGHT
        total, count = weight * (wishes[vertex] - offset), 1
        while pools and pools[-1][0] / pools[-1][1] > total / weight:
            above = pools.pop()
            total, weight, count = total + above[0], weight + above[1], count + above[2]
        pools.append((total, weight, count))
    shifts = [total / weight for total, weight, count in pools for _ in range(count)]
    return {vertex: shift + offset for vertex, shift, offset in zip(order, shifts, offsets, strict=False)}
