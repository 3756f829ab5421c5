"""What the report tells a colleague, and the options that lead to it."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import spdesampler as spde
from spdesampler import cli

BOX = "mlmc --box 2,1 --cells 8,4 --correlation-length 0.5 --permeability 50 --inlet xmin"


def rows(path):
    """The cells of the page's rows, by their first."""
    text = Path(path).read_text("utf-8")
    found = [re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in text.split("<tr>")[1:]]
    return {row[0]: row[1:] for row in found}


def test_the_page_has_the_quantiles_of_a_known_distribution(tmp_path):
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), 1)
    sampler = spde.Sampler(hierarchy, spde.Matern(0.4), seed=2)
    deviation = np.linalg.norm([sampler.field(e)[5] for e in np.eye(sampler.noise_size())])
    result = spde.mlmc.estimate(sampler, lambda theta, level: 100 + theta[5], samples=[2000])
    page = spde.report.write(tmp_path / "page.html", result, sampler=sampler)
    for share in (10, 50, 90):
        value, error = map(float, rows(page)[f"P{share}"][:2])
        assert value == pytest.approx(norm.ppf(share / 100, 100, deviation), abs=4 * error)
    text = page.read_text("utf-8")
    assert "P10 is the low case" in text and text.count("<img") == 3


def test_a_later_report_says_what_was_asked(command):
    done = command(f"{BOX} --samples 200 --quantiles 0.25 --above 60 -o run.h5 --json").json
    assert "picture" not in done["metadata"]
    command("report run.h5")
    page = rows("run.html")
    assert page["background permeability"] == ["50"] and "xmin" in page["sides"][0]
    assert "0.5" in page["covariance"][0] and "8 × 4" in page["mesh"][0]
    assert re.match(r"\d{4}-\d\d-\d\d", page["date"][0]) and "--above 60" in page["command"][0]
    assert float(page["P25"][0]) == pytest.approx(done["quantiles"][0]["value"], abs=0.051)
    share = done["probabilities"][0]["value"]
    assert float(page["P(Q &gt; 60)"][0]) == pytest.approx(share, abs=1e-3)
    assert "data:image/jpeg" in Path("run.html").read_text("utf-8")


def test_too_few_samples_give_no_quantile(command):
    command(f"{BOX} --samples 3 --report page.html")
    assert rows("page.html")["P10"][0] == "unknown"
    assert "too few" in Path("page.html").read_text("utf-8")


def test_a_report_replaces_nothing_and_is_checked_before_the_run(command):
    Path("page.html").write_text("mine")
    command(f"{BOX} --samples 3 --report page.html")
    assert Path("page.html").read_text() == "mine" and Path("page_2.html").exists()
    for words in ("--report absent/page.html", "--report run.h5"):
        assert "--report" in command(f"{BOX} --samples 3 -o run.h5 {words}", status=1).err
        assert not Path("run.h5").exists()


def test_travel_times_are_labelled_by_their_start(command):
    words = f"{BOX} --variance 1e-12 --release 0.5,0.5,1.5,0.5 --porosity 0.25 --samples 2"
    done = command(f"{words} --report page.html --json")
    # The flux is 50 / 2, so the water moves at 100.
    assert done.json["mean"] == pytest.approx([0.015, 0.005], rel=1e-4)
    assert float(rows("page.html")["from 1.5, 0.5: mean"][0]) == pytest.approx(0.005, rel=1e-4)


def test_a_script_keeps_its_own_option_of_the_same_name():
    parser = cli.mlmc_parser("", correlation_length=1, levels=1, rtol=0.1)
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args(["--report"])
    assert options.report is True and options.report_page is None
