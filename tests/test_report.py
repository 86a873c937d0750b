import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse as sp

from jsdectrl.report import findings
from jsdectrl.report.page import write_report
from jsdectrl.report.plots import plot_snapshots
from jsdectrl.report.style import render
from jsdectrl.report.text import estimate, lasting, number, percent, printable
from jsdectrl.report.trajectories import Snapshots
from tests.command import guided, odd_name

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
NAMES = {printable(odd_name(f"user{number}")) for number in range(60)}

# A frame can be as narrow as a phone, which a headless window cannot.
PROBE = """<body><script>
const found = {};
for (const width of [360, 1200]) {
  const frame = document.createElement("iframe");
  Object.assign(frame, {width, src: "report.html", onload() {
    const page = frame.contentDocument, all = (query) => [...page.querySelectorAll(query)];
    found[width] = {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      images: all("img").map((image) => image.naturalWidth && image.width),
      users: all("#nudged tbody th").map((cell) => cell.textContent),
      foreign: all("b, i, script").length,
      requests: frame.contentWindow.performance.getEntriesByType("resource").length,
    };
    document.title = JSON.stringify(found);
  }});
  document.body.append(frame);
}
</script>"""


@pytest.fixture
def page():
    return (guided()[0] / "report.html").read_text(encoding="utf-8")


def test_the_sections_come_in_order_and_need_no_network(page):
    sections = re.findall(r'<(?:header|section) id="(\w+)"', page)
    expected = "result forecast read fit found costs courses effort nudged network repeat"
    assert " ".join(sections) == expected
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    assert "not of an experiment on people" in page and "jax " in page


def test_ids_stay_text_in_the_page_and_its_plots(page):
    assert not re.search("<(b|i|script)>|\x1b", page) and "&lt;i&gt;posts.csv" in page
    plots = [base64.b64decode(data) for data in re.findall(r"svg\+xml;base64,([^\"]+)", page)]
    labels = {text.text for text in ElementTree.fromstring(plots[-1]).iterfind(".//{*}text")}
    assert len(plots) == 11 and len(labels & NAMES) >= 2


@pytest.mark.parametrize("name", ["$x^$", "<b>&", "山田", "_a"])
def test_a_label_in_a_snapshot_is_the_id(name):
    group = Snapshots((name, "\x00"), np.eye(2), sp.coo_array(1 - np.eye(2)), *np.ones((3, 2)))
    svg = ElementTree.fromstring(render(plot_snapshots(group, "opinion")[0], "svg"))
    assert name in [text.text.strip() for text in svg.iterfind(".//{*}text")]


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH.")
def test_a_browser_shows_the_page_on_a_phone_and_a_desktop(page, tmp_path):
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    (tmp_path / "probe.html").write_text(PROBE)
    quiet = "gpu", "quic", "background-networking", "component-update", "sync"
    flags = ["--headless", "--no-first-run", "--allow-file-access-from-files", "--dump-dom"]
    flags += [f"--disable-{feature}" for feature in quiet]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run([CHROMIUM, *flags], capture_output=True, check=True, timeout=180).stdout
    found = json.loads(html.unescape(re.search("<title>(.*)</title>", dom.decode())[1]))
    users = [printable(row["user"]) for row in guided()[1].json["most_nudged"]]
    assert set(found) == {"360", "1200"}
    for view in found.values():
        assert (view["overflow"], view["foreign"], view["requests"]) == (0, 0, 0)
        assert len(view["images"]) == 11 and min(view["images"]) >= 240
        assert view["users"] == users


def test_a_sweep_has_a_page_with_its_failed_cases(tmp_path):
    cost = {"cost": -2.0, "stderr": 0.1}
    rows = [{"<b>": 1, "policy": "hjb", **cost}, {"<b>": 2, "policy": "hjb", "error": "diverged"}]
    results = {"title": "s", "seed": 0, "policies": {"hjb": cost}, "swept": ["<b>"], "sweep": rows}
    write_report(tmp_path, results)
    page = (tmp_path / "report.html").read_text()
    assert "<td>-2.00 ± 0.10</td>" in page and "<td>failed</td>" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("guided_cost", "gap_low", "words"),
    [
        (1, 2.9, "cuts the expected cost by 75%"),
        (3.9, -0.1, "does not clearly cost less"),
        (5, 0.5, "costs more"),
        (4.1, -0.2, "does not clearly cost less"),
    ],
)
def test_the_headline_claims_only_what_the_paths_show(guided_cost, gap_low, words):
    hjb = {"cost": guided_cost, "gap_low": gap_low if guided_cost > 4 else 0}
    idle = {"cost": 4, "gap_low": gap_low if guided_cost < 4 else 0}
    results = {"policy": "hjb", "policies": {"hjb": hjb, "idle": idle}, "mean_state": {}}
    assert words in findings.headline(results | {"problem": {"objective": "track"}})


def test_numbers_read_well():
    assert [number(x) for x in (0.012345, 999.7, 12345.6, -0.0, None)] == [
        *("0.0123", "1,000", "12,346", "0", "n/a")
    ]
    assert estimate(63.6041, 0.0183) == ("63.604", "0.018")
    assert [percent(x) for x in (0.0, 0.0004, 0.734, 0.9999)] == ["0%", "0.04%", "73%", "99.99%"]
    assert (lasting(1 / 96, "day"), lasting(1.0, "day")) == ("15 minutes", "1 day")
