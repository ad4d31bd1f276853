import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

from support import needs
from support.cases import FILTERED, lag_data, write_case, write_log
from support.command import flowsheet

TEXT = "<b id='x'>[bold red]a & b[/] [/oops] {{ 7*7 }} $x$ °C</b>"
STUDY = f'''\
"""{TEXT}"""
import logging
from flowsheet import Flowsheet
from flowsheet_cli import Claim, Section
from library import Feed, Tank
plant = Flowsheet()
plant.feed, plant.tank = Feed(flow=0.01), Tank(discharge=0.02)
plant.feed >> plant.tank
T = {TEXT!r}
def study():
    logging.getLogger("flowsheet").warning("%s", T)
    figure = plant.compile().simulate([0, 1]).plot("tank.level")
    claims = [Claim(T, T, T, holds=True)]
    yield Section(T, T + "\\x1b[2J", claims=claims, tables={{T: [{{T: T}}]}}, figures={{T: figure}})
'''
# The report forbids scripts, so a page beside it looks into it.
PROBE = """<iframe src="report.html" width="1000" height="800" onload="
  const page = this.contentDocument;
  document.getElementById('found').textContent = JSON.stringify({
    text: page.body.innerText,
    title: page.title,
    widths: [...page.images].map(image => image.naturalWidth),
    bold: page.querySelectorAll('b').length,
    fetched: this.contentWindow.performance.getEntriesByType('resource').length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  })"></iframe>"""


def browse(report):
    """What Chromium makes of the report, alone in a folder."""
    folder = Path("elsewhere").resolve()
    folder.mkdir()
    shutil.copy(report, folder)
    (folder / "probe.html").write_text(f'<!doctype html><meta charset="utf-8"><pre id="found"></pre>{PROBE}')
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={folder / 'profile'}", (folder / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', dom, re.DOTALL)[1]))


def test_users_text_stays_text_in_the_terminal_and_the_page():
    done = flowsheet("run", write_case(start=STUDY))
    assert done.code == 0 and TEXT in done.err and done.out.count(TEXT) >= 5
    assert "\x1b" not in done.out and r"\x1b[2J" in done.out

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(Path("results/case/report.html").read_text(encoding="utf-8"))
    assert not {tag for tag, _ in tags} & {"b", "script", "link", "iframe", "a"}
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert [source.partition(";")[0] for source in sources] == ["data:image/svg+xml", "data:image/png"]


@needs("chromium")
@pytest.mark.slow
def test_a_study_in_the_browser():
    flowsheet("run", write_case(start=STUDY))
    page = browse("results/case/report.html")
    assert page["title"] == TEXT and page["text"].count(TEXT) == 11 and page["bold"] == 0
    assert len(page["widths"]) == 2 and min(page["widths"]) > 100 and page["fetched"] == 0


@needs("chromium")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "images", "phrases"),
    [
        (["run", "evaporator"], 2, ["Flowsheet", "Tracking", "No warnings"]),
        (["estimate", "case", "log.csv"], 3, ["Warnings", "the sensor is biased", "not white", "Predictions 10 s"]),
        (["fit", "case", "log.csv", "--free", "gain", "--validation", "log.csv"], 2, ["95 % interval", "Validation"]),
    ],
)
def test_each_kind_of_report_in_the_browser(words, images, phrases):
    time, u, y = lag_data()
    write_case(FILTERED)
    write_log((time, u, y + 0.4))
    assert flowsheet(*words, "-o", "out").code == 0
    page = browse("out/report.html")
    assert len(page["widths"]) == images and min(page["widths"]) > 100
    assert all(phrase in page["text"] for phrase in phrases) and page["fetched"] == page["overflow"] == 0
