"""The flowsheet as a picture: self-contained SVG, or a few lines of text."""

from collections import defaultdict
from dataclasses import dataclass, field
from html import escape
from itertools import pairwise
from unicodedata import east_asian_width

from flowsheet.compiler.layout import Edge, Point, lay_out, recycles
from flowsheet.compiler.structure import Structure
from flowsheet.compiler.system import System
from flowsheet.compiler.ties import ties_between_blocks
from flowsheet.language.flat import Connection

_MOST_SHOWN = 12  # a nested block that holds more is drawn closed
_MARGIN, _PADDING, _TITLE, _HEIGHT, _LETTER, _TURN = 32.0, 28.0, 22.0, 44.0, 7.6, 30.0
_STREAM, _CONTACT, _INK, _FAINT = "#2b5d8a", "#b5541c", "#1c2733", "#5d6b79"
_RECYCLE, _TIE = "#1b7f5c", "#7a4fa3"
_STYLES = {
    "stream": (_STREAM, ""),
    "recycle": (_RECYCLE, ""),
    "heat or liquid contact": (_CONTACT, "5 3"),
    "tie": (_TIE, "2 3"),
}
_LEGEND = 34.0


def draw_text(system: System) -> str:
    """One line for each run of connected blocks. Empty if the model holds no blocks."""
    if (structure := system.structure) is None:
        return ""
    streams = [item for item in structure.connections if item.directed]
    edges = [Edge(_owner(item.source), _owner(item.target)) for item in streams]
    backward = recycles(["", *structure.blocks], edges)
    leaving = defaultdict(list)
    for number in reversed(range(len(edges))):
        if number not in backward:
            leaving[edges[number].source].append(number)
    fed = {edges[number].target for numbers in leaving.values() for number in numbers}
    lines = []
    for block in sorted(leaving, key=lambda block: (block in fed, leaving[block][-1])):
        while leaving[block]:
            run: list[str] = []
            end = block
            # A run goes through a block by its main outlet only, so that steam does not seem to leave as vapour.
            while leaving.get(end) and not (run and _exit(streams[leaving[end][-1]].source) != end):
                number = leaving[end].pop()
                run.append(_exit(streams[number].source))
                end = edges[number].target
            lines.append(" -> ".join([*run, end or streams[number].target]))
    lines += [f"{_exit(streams[number].source)} -> {edges[number].target}  (recycle)" for number in sorted(backward)]
    lines += [f"{item.source} -- {item.target}" for item in structure.connections if not item.directed]
    ties = ties_between_blocks(structure)
    lines += [f"{item.source} ..> {item.target}  (tie)" for item in ties]
    joined = {_owner(port) for item in (*structure.connections, *ties) for port in (item.source, item.target)}
    holders = {_owner(block) for block in structure.blocks}
    return "\n".join(lines + [block for block in structure.blocks if block not in joined and block not in holders])


def draw_svg(system: System) -> str:
    """Streams and recycles as arrows, contacts as dashed lines, and ties as dotted ones. Empty without blocks."""
    if system.structure is None or not system.structure.blocks:
        return ""
    sheet = _Sheet(system.structure)
    box = sheet.contents("")
    if len(sheet.drawn) > 1:
        box = _with_legend(box, [kind for kind in _STYLES if kind in sheet.drawn])
    width, height = (f"{side + 2 * _MARGIN:.0f}" for side in box.size)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        f'role="img" font-family="sans-serif" font-size="13"><title>{_clean(system.name)}</title>\n'
        f'<rect width="100%" height="100%" fill="white"/>\n{_moved(box.markup, (_MARGIN, _MARGIN))}</svg>\n'
    )


def _owner(path: str) -> str:
    return path.rpartition(".")[0]


def _exit(port: str) -> str:
    return port.removesuffix(".outlet")


@dataclass
class _Box:
    """A drawn block. `gates` says at what height each connection, by number, crosses its border."""

    markup: str
    size: Point
    gates: dict[int, float] = field(default_factory=dict)


class _Sheet:
    """The blocks as a tree, with each connection cut into one edge for each level that it crosses."""

    def __init__(self, structure: Structure) -> None:
        self.kinds, self.ties = structure.blocks, ties_between_blocks(structure)
        self.connections = (*structure.connections, *self.ties)
        self.drawn: set[str] = set()  # the kinds of line so far
        self.children = defaultdict(list)
        for block in self.kinds:
            self.children[_owner(block)].append(block)
        self.edges: dict[str, dict[int, Edge]] = defaultdict(dict)
        for number, connection in enumerate(self.connections):
            source, target = _owner(connection.source), _owner(connection.target)
            # Gates are named so that no block can be.
            while _owner(source) != _owner(target) and source and target:
                if source.count(".") >= target.count("."):
                    self.edges[_owner(source)][number], source = Edge(source, f"{number}.out."), _owner(source)
                else:
                    self.edges[_owner(target)][number], target = Edge(f"{number}.in.", target), _owner(target)
            if source and target and (source != target or _owner(connection.source) == _owner(connection.target)):
                self.edges[_owner(source)][number] = Edge(source, target)

    def block(self, path: str) -> _Box:
        name, kind, count = path.rpartition(".")[2], self.kinds[path], len(self.children[path])
        if 0 < count <= _MOST_SHOWN:
            inner = self.contents(path)
            width = max(inner.size[0], _width(f"{name} ({kind})") + _PADDING)
            height = inner.size[1] + _TITLE + _PADDING
            corner = (0.0, _TITLE + _PADDING / 2)
            frame = _rectangle((width, height), "#f7f9fb", "#aab6c2") + _label(
                f"{name} ({kind})", (10, 19), _FAINT, "start"
            )
            if width > inner.size[0]:
                inner = self.contents(path, width)
            gates = {number: y + corner[1] for number, y in inner.gates.items()}
            return _Box(frame + _moved(inner.markup, corner), (width, height), gates)
        kind = f"{kind}, {count} blocks" if count else kind
        width = max(_width(name), _width(kind)) + _PADDING
        labels = _label(name, (width / 2, 19), _INK, "middle") + _label(kind, (width / 2, 35), _FAINT, "middle")
        return _Box(_rectangle((width, _HEIGHT), "#e6eff7", _STREAM) + labels, (width, _HEIGHT))

    def contents(self, path: str, least_width: float = 0.0) -> _Box:
        boxes = {child: self.block(child) for child in self.children[path]}
        numbers, edges = list(self.edges[path]), list(self.edges[path].values())
        gates = {end: number for number, edge in self.edges[path].items() for end in edge if end not in boxes}
        for place in recycles([*boxes, *gates], edges):  # a contact has no direction, so it need not loop back
            if not self.connections[numbers[place]].directed and not any(boxes[end].gates for end in edges[place]):
                edges[place] = Edge(edges[place].target, edges[place].source)
        sizes = {name: box.size for name, box in boxes.items()} | dict.fromkeys(gates, (0.0, 0.0))
        signals = {place for place, number in enumerate(numbers) if self.connections[number] in self.ties}
        layout = lay_out(sizes, edges, borders=bool(path), gates=gates, weak=signals)
        width = max(layout.size[0], least_width)

        def anchor(end: str, number: int, leaving: bool) -> Point:
            (x, y), (across, down) = layout.corners[end], sizes[end]
            if end in gates:
                return 0.0 if leaving else width, y
            return x + across * leaving, y + boxes[end].gates.get(number, down / 2)

        def level(end: str, place: int, leaving: bool) -> float:
            """The lines on one side of a block are spread out in the order in which they come."""
            if end in gates or boxes[end].gates:
                return 0.0
            lines = sorted(
                (other for other, edge in enumerate(edges) if edge[not leaving] == end),
                key=lambda other: heading(other, leaving),
            )
            return _HEIGHT * ((lines.index(place) + 1) / (len(lines) + 1) - 0.5)

        def heading(place: int, leaving: bool) -> float:
            route = layout.routes[place]
            return (
                route[0 if leaving else -1][1]
                if route
                else anchor(edges[place][leaving], numbers[place], not leaving)[1]
            )

        labels = []
        parts = [_moved(box.markup, layout.corners[name]) for name, box in boxes.items()]
        for place, (number, (source, target)) in enumerate(zip(numbers, edges, strict=True)):
            start, end = anchor(source, number, True), anchor(target, number, False)
            start, end = (
                (start[0], start[1] + level(source, place, True)),
                (end[0], end[1] + level(target, place, False)),
            )
            spans = layout.spans[source][1], layout.spans[target][0]
            route = [(spans[0], start[1]), *layout.routes[place], (spans[1], end[1])]
            arrives = target in boxes and number not in boxes[target].gates
            connection, backward = self.connections[number], place in layout.backward
            kind = "tie" if place in signals else "recycle" if backward else "stream"
            self.drawn.add(kind := kind if connection.directed else "heat or liquid contact")
            parts.append(_line(connection, kind, [start, *route, end], backward, arrives))
            if kind == "tie" or (connection.directed and (backward or _exit(connection.source) != source)):
                labels.append(_caption(connection, kind, [start, *route, end], backward, source in boxes, arrives))
        heights = {gates[end]: layout.corners[end][1] for end in gates}
        return _Box("".join(parts + labels), (width, layout.size[1]), heights)


def _caption(
    connection: Connection, kind: str, points: list[Point], backward: bool, leaves: bool, arrives: bool
) -> str:
    """What a line carries: the outlet that it leaves by, or the two ends of a tie."""
    source, target = (end.rpartition(".")[2] for end in (connection.source, connection.target))
    colour = _STYLES[kind][0]
    if backward:
        (left, height), (right, _) = points[-3], points[2]
        return _small(
            f"{source} → {target}" if kind == "tie" else "recycle", ((left + right) / 2, height - 4), colour, "middle"
        )
    if kind == "tie":
        told = source if target in ("measurement", "signal") else target
        return _small(told, (points[-1][0] - 10, points[-1][1] - 4), colour, "end") if arrives else ""
    is_named = leaves and source != "outlet" and not source.startswith("outlets[")
    return _small(source, (points[0][0] + 3, points[0][1] - 3), colour, "start") if is_named else ""


def _small(text: str, at: Point, colour: str, anchor: str) -> str:
    halo = 'font-size="10" stroke="white" stroke-width="3" paint-order="stroke"'
    return f"<g {halo}>{_label(text, at, colour, anchor)}</g>"


def _with_legend(box: _Box, kinds: list[str]) -> _Box:
    left, height, parts = 0.0, box.size[1] + _LEGEND, []
    for kind in kinds:
        parts.append(f'<path d="M{left:.1f} {height - 4:.1f}h28" {_stroke(kind)}/>')
        parts.append(_label(kind, (left + 34, height), _FAINT, "start"))
        left += 56 + _width(kind)
    return _Box(box.markup + "".join(parts), (max(box.size[0], left), height))


def _stroke(kind: str) -> str:
    colour, dashes = _STYLES[kind]
    return f'fill="none" stroke-width="1.5" stroke="{colour}"' + f' stroke-dasharray="{dashes}"' * bool(dashes)


def _line(connection: Connection, kind: str, points: list[Point], backward: bool, arrives: bool) -> str:
    """Straight through each layer, and curved from one to the next."""
    start, *route, end = points
    path = [f"M{start[0]:.1f} {start[1]:.1f}H{route[0][0]:.1f}"]
    last = len(route) - 2
    for step, ((x0, y0), (x1, y1)) in enumerate(pairwise(route)):
        near = far = (x0 + x1) / 2
        if backward and step in (0, last):
            near = far = x0 + (_TURN if step == 0 else -_TURN)
        path.append(f"C{near:.1f} {y0:.1f} {far:.1f} {y1:.1f} {x1:.1f} {y1:.1f}")
    head = f'<path d="M{end[0]:.1f} {end[1]:.1f}l-8 -4v8z" fill="{_STYLES[kind][0]}"/>'
    tip = head if arrives and connection.directed else ""
    title = _clean(f"{connection.source} to {connection.target}")
    shape = "".join([*path, f"H{end[0]:.1f}"])
    return f'<path d="{shape}" {_stroke(kind)}><title>{title}</title></path>{tip}\n'


def _rectangle(size: Point, fill: str, stroke: str) -> str:
    return f'<rect width="{size[0]:.1f}" height="{size[1]:.1f}" rx="6" fill="{fill}" stroke="{stroke}"/>'


def _label(text: str, at: Point, colour: str, anchor: str) -> str:
    return f'<text x="{at[0]:.1f}" y="{at[1]:.1f}" fill="{colour}" text-anchor="{anchor}">{_clean(text)}</text>'


def _moved(markup: str, by: Point) -> str:
    return f'<g transform="translate({by[0]:.1f} {by[1]:.1f})">{markup}</g>\n'


def _width(text: str) -> float:
    return _LETTER * sum(1 + (east_asian_width(letter) in "WF") for letter in text)


def _clean(text: str) -> str:
    """A user's text as XML text, which cannot hold control characters."""
    return escape("".join(letter if letter.isprintable() else "?" for letter in text))
