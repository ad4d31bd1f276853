"""Conversions that only a fluid can make: between volume, mass and moles, for a flow, a holdup or a composition."""

from collections.abc import Sequence
from functools import cache
from itertools import permutations
from typing import TYPE_CHECKING, Any

import casadi as ca

from flowsheet.common.units import conversion, share_of
from flowsheet.expressions import dimensions
from flowsheet.expressions.context import ACTIVE
from flowsheet.expressions.expression import Expression, read_unit, rescaled
from flowsheet.expressions.operand import Call
from flowsheet.language.declarations import Declaration
from flowsheet.language.fluid import AMOUNTS, BASES
from flowsheet.language.ports import StreamPort

if TYPE_CHECKING:
    from flowsheet.language.scope import Scope

Pair = tuple[str, str]  # two of AMOUNTS


@cache
def _exchange(source: str, target: str) -> tuple[Pair, float] | None:
    """Which amount in `source` gives way to which in `target`, and the factor that is left once it has."""
    for old, new in permutations(AMOUNTS, 2) if source and target else ():
        exchanged = dimensions.product(read_unit(source), read_unit(f"{new}/({old})"))
        if exchanged.dimension == read_unit(target).dimension:
            return (old, new), exchanged.scale / read_unit(target).scale
    return None


@cache
def _ratio(unit: str) -> Pair | None:
    """What a composition's unit counts of a species, and of the whole. None for a plain number, such as "%"."""
    dimension = read_unit(unit).dimension
    if not dimension:
        return (amount, amount) if (amount := share_of(unit)) else None
    pairs = ((part, whole) for part in ("kg", "mol") for whole in AMOUNTS)
    return next((pair for pair in pairs if read_unit("/".join(pair)).dimension == dimension), None)


class Measure:
    """Converts a quantity of one stream. `at` is the composition that counts, if not the port's."""

    def __init__(self, scope: "Scope", port: StreamPort, is_composition: bool, at: Declaration | None = None) -> None:
        self._scope, self._port, self._is_composition = scope, port, is_composition
        self._at = port.composition if at is None else at
        self._fluid: Any = scope.fluids[port]
        self._basis = BASES[self._fluid.basis]
        self.native_unit, self.weighed = self._basis.composition, self._fluid.weighed

    def applies(self, source: str, target: str, warn: bool = True) -> bool:
        """Whether the fluid has a say between two units."""
        if not self._is_composition:
            return _exchange(source, target) is not None
        if not source or not target or None in (kinds := (self._kind(source), self._kind(target))):
            return False
        # Without molar masses, a share by mass is all that a share by moles can mean.
        unconvertible = not self._fluid.weighed and not (read_unit(source).dimension or read_unit(target).dimension)
        if kinds[0] != kinds[1] and unconvertible and warn:
            self._scope.warn(f"{source!r} was taken for {target!r}, which holds only if all molar masses are equal.")
        return kinds[0] != kinds[1] and not unconvertible

    def varies(self, source: str, target: str, position: int) -> bool:
        """Whether the conversion of one element depends on the state of the stream."""
        return source != target and self.applies(source, target) and self.factor(source, target, position) is None

    def factor(self, source: str, target: str, position: int) -> float | None:
        """From `source` to `target`, for one element; None if that depends on the state of the stream."""
        count, token = len(self._fluid.species), ACTIVE.set(None)
        try:
            composition = ca.SX.sym("composition", count)
            if self._is_composition:
                units = (source, target)
                if self._fluid.real and any(self._kind(unit)[1] == "m^3" for unit in units):
                    return None
                before, after = (self._per_unit(unit, position, composition) for unit in units)
                return float(after / before) if (after / before).is_constant() else None
            (old, new), scale = _exchange(source, target) or (("", ""), 1.0)
            if self._fluid.real and "m^3" in (old, new):
                return None
            factor = scale * self._contained(new, composition) / self._contained(old, composition)
            return float(factor) if factor.is_constant() else None
        finally:
            ACTIVE.reset(token)

    def convert(self, items: Sequence[ca.SX], sources: Sequence[str], targets: Sequence[str]) -> list[ca.SX]:
        """Each element from its own unit to another. A composition is converted as a whole."""
        results, varying = [], []
        for position, (item, source, target) in enumerate(zip(items, sources, targets, strict=True)):
            if not self.applies(source, target):
                results.append(rescaled(item, *conversion(source, target)))
            elif (factor := self.factor(source, target, position)) is not None:
                results.append(rescaled(item, factor))
            else:
                results.append(item)
                varying.append(position)
        if varying and self._is_composition:
            composition = self._native(items, sources)
            for position in varying:
                results[position] = composition[position] * self._per_unit(targets[position], position, composition)
        for position in () if self._is_composition else varying:
            (old, new), scale = _exchange(sources[position], targets[position]) or (("", ""), 1.0)
            composition = ca.vcat([ca.SX(0, 1), *self._scope.native(self._at)._items])
            results[position] *= scale * self._contained(new, composition) / self._contained(old, composition)
        return results

    def _kind(self, unit: str) -> Any:
        own = (self._basis.solute, self._basis.amount)
        return _ratio(unit) or (own if self._fluid.fractional and not read_unit(unit).dimension else None)

    def _per_unit(self, unit: str, position: int, composition: ca.SX) -> ca.SX:
        """What one SI unit of the fluid's own composition comes to in `unit`."""
        return self._weight(unit, position) / self._contained(self._kind(unit)[1], composition)

    def _weight(self, unit: str, position: int) -> float:
        part, whole = self._kind(unit)
        return self._fluid._weight(self._fluid.species[position], part) * conversion(f"{part}/{whole}", unit)[0]

    def _native(self, items: Sequence[ca.SX], units: Sequence[str]) -> ca.SX:
        """The fluid's own composition. Each entry is a share of a whole that depends on all of them."""
        names = sorted({self._kind(unit)[1] for unit in units} - {self._basis.amount})
        wholes = ca.SX.sym("wholes", len(names))
        by_name = dict(zip(names, ca.vertsplit(wholes) if names else [], strict=True))
        parts = enumerate(zip(items, units, strict=True))
        composition = ca.vcat(
            [x / self._weight(unit, at) * by_name.get(self._kind(unit)[1], 1) for at, (x, unit) in parts]
        )
        if not names:
            return composition
        with self._scope.unchecked():
            misses = wholes - ca.vcat([self._contained(name, composition) for name in names])
            found = ca.vcat([self._contained(name, ca.SX.ones(len(items)) / (len(items) + 1)) for name in names])
        improved = wholes - ca.solve(ca.jacobian(misses, wholes), misses)
        for _ in range(4 if self._fluid.real else 1):  # Newton's method; with constant properties the wholes are linear
            found = ca.substitute(improved, wholes, found)
        return ca.substitute(composition, wholes, found)

    def _contained(self, unit: str, composition: ca.SX) -> ca.SX:
        fluid, port = self._fluid, self._port
        if not (fluid.real and unit == "m^3"):
            return fluid._contained(unit, composition)
        x = Expression(ca.vertsplit(composition) if fluid.species else [], labels=tuple(fluid.species))
        # At a composition of its own, the quantity is in the phase that the port is in.
        return fluid.specific_volume(port.temperature, x, port.pressure, port.vapour_fraction)._items[0]


def measure_of(scope: "Scope", declaration: Declaration) -> Measure | None:
    """The converter of a port's variable, or of a declaration that borrows its unit from one or is `of` a stream."""
    if isinstance(port := scope.tree.port_of.get(declaration), StreamPort):
        known = declaration._label in ("flow", "composition", "enthalpy")
        return Measure(scope, port, declaration._label == "composition") if known else None
    with scope.at(scope.tree.owners[declaration], declaration._place):
        if isinstance(of := declaration._of, StreamPort):
            return Measure(scope, scope.tree.port_of[scope.own(of.flow)], False)  # type: ignore[arg-type]
        lender = declaration._unit if of is None else of
        while isinstance(lender, Call):
            lender = next((one for one in lender._arguments if isinstance(one, Declaration | Call)), None)
        if not isinstance(lender, Declaration) or (lent := measure_of(scope, scope.own(lender))) is None:
            return None
        if of is not None:
            return Measure(scope, lent._port, False, scope.own(of))
    return lent if lender is declaration._unit or not lent._is_composition else None
