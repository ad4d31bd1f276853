"""A flowsheet's stream table and balances, for `flowsheet check` and the report."""

from math import isfinite

from flowsheet import Model, SolverError
from flowsheet.compiler.system import column_of
from flowsheet.language.fluid import BASES
from flowsheet.model.accounts import Balance, Carried, balances_at, streams_at
from flowsheet.model.assumptions import warn_of_assumptions
from flowsheet.model.initial import starting_point
from flowsheet.model.model import system_of
from flowsheet.model.steady import steady_point
from flowsheet_cli.cases.study import Section

_CLOSED = 1e-6  # of a balance's largest term
_MOST_STATES = 2000  # beyond these, a search for the steady state that fails takes too long to wait for


def stream_section(plant: Model) -> Section | None:
    """At the steady state or, if none is found, at the start. None for a model without streams."""
    system = system_of(plant)
    if system.structure is None or not system.structure.accounts.streams:
        return None
    given = (None, column_of(system.inputs), column_of(system.parameters), 0.0)
    for find in (steady_point, starting_point)[len(system.states) > _MOST_STATES :]:
        try:
            point = find(system, *given)
        except SolverError:
            continue
        values = dict(zip(system.positions, point.evaluate(system.outputs)[0].tolist(), strict=True))
        if at_rest := find is steady_point:
            warn_of_assumptions(system, values)
        matter, energy = balances_at(system, values)
        tables = {
            "Streams": [_stream_row(one) for one in streams_at(system, values) if not _is_inner(one)],
            "Mass balances": [_balance_row(one) for one in matter],
            "Energy balances": [_balance_row(one) for one in energy],
        }
        return Section("Streams and balances", _verdict(matter, energy, at_rest), tables=tables)
    return None


def _is_inner(one: Carried) -> bool:
    """Between two cells of one pipe, say."""
    source, target = (port.rpartition(".")[0].rpartition("[")[0] for port in (one.stream.source, one.stream.target))
    return source == target and "." in source


def _stream_row(one: Carried) -> dict[str, str | float]:
    basis = BASES[one.stream.basis]
    numbers = {
        f"flow, {basis.flow}": one.flow,
        "flow, kg/s": one.mass,
        "temperature, °C": one.temperature - 273.15,
        "pressure, kPa": one.pressure / 1e3,
        "vapour": round(one.vapour_fraction, 4) if isfinite(one.vapour_fraction) else one.vapour_fraction,
        **{f"{name}, {basis.composition}": value for name, value in one.composition.items()},
    }
    ends = {"from": one.stream.source.removesuffix(".outlet"), "to": one.stream.target.removesuffix(".inlet")}
    return ends | {heading: value for heading, value in numbers.items() if isfinite(value)}


def _balance_row(one: Balance) -> dict[str, str | float]:
    terms = {"in": sum(one.entering), "supplied": one.supplied, "out": sum(one.leaving), "difference": one.gap}
    return {"block": one.block, "unit": one.unit, **terms}


def _verdict(matter: list[Balance], energy: list[Balance], at_rest: bool) -> str:
    if not at_rest:
        return "No steady state was found, so this is the start. There a difference is what a block is storing."
    sentences = ["At the steady state of the declared inputs."]
    for name, balances in (("Mass", matter), ("Energy", energy)):
        if opened := [one for one in balances if one.share > _CLOSED]:
            blocks = ", ".join(f"{one.block} ({100 * one.share:.2g} %)" for one in opened[:6])
            sentences.append(f"{name} does not close round {blocks}, or the block does not state what is `supplied`.")
        elif balances:
            worst = max(one.share for one in balances)
            sentences.append(f"{name} closes round every block, to {worst:.0e} of the largest term or better.")
    return " ".join(sentences)
