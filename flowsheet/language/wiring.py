"""Making connections: which ports `a >> b` means, and whether they match."""

from typing import Any

from flowsheet.common.names import listing
from flowsheet.expressions.context import ACTIVE, here, mistake
from flowsheet.language.members import Holder, members
from flowsheet.language.ports import Inlet, Outlet, Port, StreamPort


def _title(end: Any) -> str:
    kind = type(end).__name__
    return f"{end._label!r} ({kind})" if end._label else kind


def _ports(end: Any) -> dict[str, Port]:
    if isinstance(end, Port):
        return {end._label: end}
    if isinstance(end, Holder):
        return {name: member for name, member in members(end) if isinstance(member, Port)}
    remedy = "To pass a signal, assign it: plant.valve.opening = plant.controller.output."
    raise mistake(f"Only blocks and ports can be connected, not {end!r}. {remedy}")


def _stream_port(end: Any, kind: type[StreamPort], usual: str) -> Port:
    """The port named `usual`, else the first free one of a list, else the only free one."""
    if isinstance(end, Port):
        return end
    ports = {name: port for name, port in _ports(end).items() if isinstance(port, kind)}
    if not ports:
        raise mistake(f"Cannot connect {_title(end)}: it has no {usual}. Its ports: {listing(_ports(end)) or 'none'}.")
    if usual in ports and not (ports[usual]._taken and ports.get(f"{usual}s[0]") is ports[usual]):
        return ports[usual]
    if len({name.partition("[")[0] for name in ports}) > 1:
        ports = {name: port for name, port in ports.items() if name.startswith(f"{usual}s[")} or ports
    if len({name.partition("[")[0] for name in ports}) > 1:
        raise mistake(f"{_title(end)} has the {usual}s {listing(ports)}. Name the one to connect.")
    free = [port for port in ports.values() if not port._taken]
    if not free and len(ports) > 1:
        raise mistake(f"All the {usual}s of {_title(end)} are connected already: {listing(ports)}.")
    return (free or list(ports.values()))[0]


def _acausal_port(end: Any, kinds: set[str], side: str) -> Port:
    """The only port of its kind, or that on one `side` of a block that a chain runs through."""
    if isinstance(end, Port):
        return end
    ports = {name: port for name, port in _ports(end).items() if port._kind in kinds}
    if ports.keys() == {"left", "right"} and not ports[side]._taken:
        return ports[side]
    if len(ports) != 1:
        wanted = " or ".join(sorted(kinds))
        raise mistake(
            f"Cannot connect {_title(end)}: it has {len(ports)} {wanted} ports. "
            f"Name the port to connect; it has {listing(_ports(end)) or 'none'}."
        )
    return next(iter(ports.values()))


def _choose(source: Any, target: Any) -> tuple[Port, Port]:
    kinds = [{port._kind for port in _ports(end).values()} for end in (source, target)]
    shared = kinds[0] & kinds[1]
    named = [end._kind for end in (source, target) if isinstance(end, Port)]
    wanted = set(named[:1]) or shared
    if not wanted or "stream" in wanted:
        return _stream_port(source, Outlet, "outlet"), _stream_port(target, Inlet, "inlet")
    return _acausal_port(source, wanted, "right"), _acausal_port(target, wanted, "left")


def connect(source: Any, target: Any) -> None:
    """Join two ports, or the ports that two blocks offer."""
    if ACTIVE.get() is not None:
        raise mistake("Connections cannot be made in equations(). Make them in __init__.")
    first, second = _choose(source, target)
    if any(port.flow._template for port in (first, second)):
        raise mistake(
            "A port declared in a class body is connected on an instance. To expose one, write inlet = tank.inlet."
        )
    first._taken = second._taken = place = here()
    second._links += ((first, place),)
