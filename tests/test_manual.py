"""Every Python sample in the README and the manual runs, and every link leads somewhere."""

import re
import sys
import types

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def samples_of(page):
    """The page with all but its samples blanked, so that a traceback gives the page's own line numbers."""
    text, kept, position = page.read_text(encoding="utf-8"), [], 0
    for sample in SAMPLE.finditer(text):
        kept += ["\n" * text.count("\n", position, sample.start(1)), sample[1]]
        position = sample.end(1)
    return "".join(kept)


@pytest.mark.parametrize("page", [page for page in PAGES if samples_of(page)], ids=name_of)
def test_the_samples_run_without_a_warning(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    exec(compile(samples_of(page), str(page), "exec"), vars(script))
    assert [str(warning.message) for warning in recwarn if warning.category is not ResourceWarning] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_goes_from_blocks_to_c_in_25_lines():
    first = SAMPLE.search(PAGES[0].read_text(encoding="utf-8"))[1]
    assert len(first.splitlines()) <= 25
    assert all(part in first for part in (">>", "ConstrainedEKF(", "NMPC(", "export_c("))


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text(encoding="utf-8")
