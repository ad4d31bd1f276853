import runpy
from pathlib import Path

import pytest

import library
from flowsheet import Block
from flowsheet.language.declarations import Declaration


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(Path(__file__).parents[2] / "docs" / "generate_blocks.py"))


def test_page_is_current(generator):
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["page"](), "run python docs/generate_blocks.py"


@pytest.mark.parametrize("name", [name for name in library.__all__ if issubclass(getattr(library, name), Block)])
def test_block_is_on_the_page_and_describes_what_it_declares(generator, name):
    assert f"### {name}\n" in generator["page"]()
    for label, (member, _) in generator["parts"](name).items():
        assert not isinstance(member, Declaration) or member._description, label
