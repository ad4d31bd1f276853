import re
from pathlib import Path

import pytest

from flowsheet import Flowsheet, Fluid
from library import Feed

PAGE = (Path(__file__).parents[2] / "docs" / "modelling.md").read_text(encoding="utf-8")


def example(heading):
    """The first code block under a heading: its number of lines, and what it defines."""
    code = re.search(rf"# {heading}\n.*?```python\n(.*?)```", PAGE, re.S)[1]
    names = {}
    exec(code, names)
    return len(code.splitlines()), names


def test_a_new_block_takes_at_most_15_lines():
    lines, names = example("A new block")
    plant = Flowsheet()
    plant.feed = Feed(fluid=Fluid(["A"], heat_capacity=4e6), flow="2 L/s", composition=3.0, temperature=350)
    plant.decay = names["Decay"]()
    plant.feed >> plant.decay
    point = plant.compile().steady_state()
    assert lines <= 15
    assert point["decay.c[A]"] == pytest.approx(3.0 / (1 + 0.1 * 10 / 2))
    assert point["decay.outlet.temperature"] == pytest.approx(350)


def test_a_reactor_flash_and_recycle_plant_takes_at_most_25_lines():
    lines, names = example("A reactor, flash and recycle plant")
    point = names["plant"].compile().steady_state()

    def carried(port, species):
        return point[f"{port}.flow"] * point[f"{port}.composition[{species}]"]

    reacted = 0.2 / 60 * 0.2 * point["reactor.composition[A]"]
    leaving = {species: carried("flash.outlet", species) + carried("purge.outlets[1]", species) for species in "AB"}
    assert lines <= 25
    assert point["purge.outlets[0].flow"] > 1e-4
    assert leaving == pytest.approx({"A": 100 / 60 - reacted, "B": reacted})
