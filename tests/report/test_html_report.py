import base64
import json
import re
from dataclasses import replace
from html.parser import HTMLParser

import made_up
import numpy as np
import pytest

from ocpdsl.records import Check, Margin
from ocpdsl.report import html, storage
from ocpdsl.report.figures import Picture
from ocpdsl.report.thinning import thinned

MARKUP = '"></title><blink id=x>&amp; $x$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data if self.cdata_elem not in ("script", "style") else ""


def page_data(source):
    return json.loads(re.search('id="data" type="application/json">(.*)</script>', source)[1])


def test_the_report_is_complete_and_self_contained(tmp_path):
    html.write_report(made_up.approach(), tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    for words in "converged and verified", "Burns", "Worst margins", "1.4%", "Settings", "0.1.0":
        assert words in page.text
    assert not [key for _, attributes in page.tags for key in attributes if key in ("src", "href")]


def test_it_opens_with_the_verdict_the_cost_and_the_risks_and_then_the_picture(tmp_path):
    html.write_report(made_up.filtered(), tmp_path / "report.html")
    text = Page((tmp_path / "report.html").read_text(encoding="utf-8")).text
    opening = [
        "Verdict: converged and verified",
        "'passive safety' has a margin of 0.0125 km at 11.5 h if control is lost at 9.1 h",
        "mean of 1000 flights4.5 m/s",
        "99th percentile5.1 m/s",
        "passive safety2%1.25%1.1% to 1.5%",
        "Control lost at",
        "Burns",
    ]
    places = [text.index(words) for words in opening]
    assert places == sorted(places)


def test_a_saved_solution_gives_the_same_page(tmp_path):
    storage.save(made_up.filtered(), tmp_path / "saved.ocp")
    html.write_report(made_up.filtered(), tmp_path / "first.html")
    html.write_report(storage.load(tmp_path / "saved.ocp"), tmp_path / "second.html")
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()


def test_a_large_result_is_thinned_to_fit_and_keeps_its_worst_points(tmp_path):
    result, times = made_up.filtered(), np.linspace(0, 10, 200_000)
    wave = np.sin(times[:, None] * [7, 8, 9])
    dip = np.where(np.arange(len(times)) == 12_345, -0.75, 2 + wave[:, 0])
    large = replace(
        result,
        flown_times=times,
        series={name: replace(one, flown=wave, sigma=wave**2) for name, one in result.series.items()},
        margins=(Margin("passive safety", "near", "km", times, dip),),
    )
    html.write_report(large, tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(source.encode()) < 12_000_000 and "fewer points" in Page(source).text
    data = page_data(source)
    size, values = data["arrays"][data["body"]["charts"][0]["traces"][0]["y"]["array"]]
    assert np.nanmin(np.frombuffer(base64.b64decode(values), f"<f{size}")) == -0.75


def test_a_result_with_many_sets_fits_and_shows_the_worst(tmp_path):
    result, wave = made_up.filtered(), np.random.default_rng(0).normal(size=(150, 5, 400, 3))
    worst, times = result.zones[2], np.linspace(8, 10, 5)[:, None] + np.linspace(0, 6, 400)
    others = [
        replace(
            worst,
            name=f"post {n}",
            drift_times=times,
            drifts=one,
            drift_distances=one[..., 0],
            drift_covariances=one[..., None] * one[..., None, :],
        )
        for n, one in enumerate(wave)
    ]
    checks = [*result.verification.checks, *(Check(one.name, "near", 1, 1e-6, True, 9, 10) for one in others)]
    many = replace(
        result,
        zones=(*others, worst),
        verification=replace(result.verification, checks=tuple(checks)),
        monte_carlo=None,
    )
    html.write_report(many, tmp_path / "report.html")
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(source.encode()) < 12_000_000
    assert page_data(source)["body"]["views"][0]["title"] == "passive safety"


def test_thinning_keeps_the_closest_point_of_the_worst_drift():
    result = made_up.approach()
    zone = result.zones[2]
    rows, points = np.linspace(0, 4, 40).astype(int)[:, None], np.linspace(0, 29, 300).astype(int)
    fields = {
        name: getattr(zone, name)[rows, points] for name in ("drift_times", "drifts", "drift_distances")
    }
    fields["drift_distances"][17, 123] = -5
    (kept,) = thinned(replace(result, zones=(replace(zone, **fields),)), 8).zones
    assert kept.drifts.size < fields["drifts"].size / 30
    assert kept.drifts[kept.drift_distances == -5].tolist() == [fields["drifts"][17, 123].tolist()]


def test_a_failure_is_marked():
    tags = Page(html.result_html(made_up.failure())).tags
    assert ("div", {"class": "verdict failed"}) in tags
    assert tags.count(("tr", {"class": "failed"})) == 1


def report(folder):
    drawn = {"paths": Picture(MARKUP, MARKUP, 100, b"")}
    html.write_report(made_up.named(MARKUP), folder / "report.html", drawn)
    return (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "render",
    [
        report,
        lambda _: html.result_html(made_up.named(MARKUP)),
        lambda _: html.comparison_html([made_up.named(MARKUP)]),
        lambda _: html.problem_html(MARKUP, [(MARKUP, MARKUP, MARKUP)]),
    ],
    ids=["report", "result", "comparison", "problem"],
)
def test_names_stay_text(render, tmp_path):
    page = Page(render(tmp_path))
    assert MARKUP in page.text
    assert not [tag for tag, attributes in page.tags if tag == "blink" or attributes.get("id") == "x"]
