"""Pages in a real browser, which opens only the files that these tests write."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import made_up
import numpy as np
import pytest

from ocpdsl.report import html, storage

playwright = pytest.importorskip("playwright.sync_api")
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = pytest.mark.skipif(BROWSER is None, reason="no Chromium or Chrome is installed")

MARKUP = "</script><b>&amp;<img src=x>"
PATIENCE = 180_000  # ms; WebGL is drawn in software
NO_WEBGL = """
const get = HTMLCanvasElement.prototype.getContext;
HTMLCanvasElement.prototype.getContext = function (kind, ...rest) {
  return kind.includes("webgl") ? null : get.call(this, kind, ...rest);
};
"""
READ = """async (plot) => {
  await new Promise((done) => setTimeout(done, 50));
  return JSON.stringify(plot.data);
}"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        flags = ["--enable-unsafe-swiftshader", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield driver.chromium.launch(executable_path=BROWSER, args=flags, timeout=PATIENCE)


@pytest.fixture
def visit(browser, tmp_path):
    """Write a page and open it. It must draw with no console error and no request."""
    page, faults, path = browser.new_page(viewport={"width": 1000, "height": 700}), [], tmp_path / "page.html"
    page.set_default_timeout(PATIENCE)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("request", lambda request: request.url != path.as_uri() and faults.append(request.url))

    def open_page(write, subject, webgl=False):
        write(subject, path)
        if not webgl:
            page.add_init_script(NO_WEBGL)
        page.goto(path.as_uri())
        while not faults and not page.frames[-1].locator("body[data-drawn]").count():
            page.wait_for_timeout(100)
        assert not faults
        return page.frames[-1]

    yield open_page
    page.close()
    assert not faults


def traces(page, selector="#space"):
    """Those that Plotly holds, once the page has had its turn to draw. The last of each name is kept."""
    return {one.get("name"): one for one in json.loads(page.locator(selector).first.evaluate(READ))}


def points(trace):
    rows = np.array([trace[axis] for axis in "xyz" if axis in trace], dtype=float).T
    return rows[np.isfinite(rows).all(axis=1)]


def chart(title):
    return f"figure:has(figcaption:text-is('{title}')) .chart"


def press(page, name):
    page.get_by_role("button", name=name, exact=True).dispatch_event("click")


def test_the_slider_starts_at_the_worst_drift_and_changes_it(visit):
    result = made_up.filtered()
    far, near = result.zones[0], result.zones[2]
    page = visit(html.write_report, replace(result, history=()), webgl=True)
    drawn = traces(page)
    assert drawn["drift"]["type"] == "scatter3d"
    assert points(drawn["drift"]) == pytest.approx(near.drifts[2], abs=1e-4)  # Lost at 9, the nearest to 9.1.
    parts = (
        "plan",
        "burns",
        "passive safety (avoid)",
        "corridor (stay in)",
        "3σ of the plan",
        "sample flights",
    )
    assert set(parts) <= set(drawn)
    rings = points(drawn["its 3σ tube"]).reshape(30, -1, 3) - near.drifts[2][:, None]
    assert np.linalg.norm(rings / [0.1, 0.2, 0.3], axis=2) == pytest.approx(3, abs=1e-3)

    def height():
        traces(page)
        return np.ptp(page.evaluate("document.getElementById('space').layout.scene.zaxis.range"))

    assert height() < 10
    page.locator("#failure").fill("1")
    assert points(traces(page)["drift"]) == pytest.approx(far.drifts[1], abs=1e-4)
    assert page.inner_text("#outcome").startswith("2 h (far)")
    assert height() > 80
    press(page, "near")
    assert height() < 10
    assert "(near)" in page.inner_text("#outcome")


def test_margins_limits_and_labels_are_drawn_and_space_is_projected_without_webgl(visit):
    page = visit(html.write_report, replace(made_up.filtered(), history=()))
    assert traces(page)["drift"]["type"] == "scatter"
    press(page, "H-bar, R-bar")
    corners = points(traces(page)["passive safety (avoid)"])
    assert np.abs(corners).max(axis=1) == pytest.approx(0.2)
    assert page.locator("#space .ytitle").text_content() == "R-bar (km)"
    worst = traces(page, chart("passive safety"))["worst"]
    assert (worst["x"], worst["customdata"]) == (pytest.approx([9.1]), pytest.approx([0.0125]))
    assert page.locator(f"{chart('passive safety')} .ytitle").text_content() == "margin (km)"
    assert traces(page, chart("r[R-bar]"))["ceiling"]["y"] == [90, 90]
    assert traces(page, chart("|u|"))["thrust"]["y"] == [45, 45]
    assert traces(page, chart("r"))["knowledge of r[H-bar]"]["y"] == pytest.approx([0.02] * 4)


def bare(*zones, **fields):
    empty = {"series": {}, "burns": (), "history": (), "monte_carlo": None}
    return replace(made_up.approach(), zones=zones, **empty | fields)


def test_a_set_that_moves_turns_and_grows_is_animated(visit):
    zone = made_up.zone("box", dimension=2, half_edge=[2, 1])
    share = (zone.times - 8) / 2
    cos, sin = (1 + share) * np.cos(share * np.pi / 2), (1 + share) * np.sin(share * np.pi / 2)
    frames = np.transpose([[cos, -sin, 10 * share], [sin, cos, 0 * share]], (2, 0, 1))
    page = visit(html.write_report, bare(replace(zone, moving=True, frames=frames)))

    def extent():
        corners = points(traces(page)["keep out (avoid)"])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    assert extent() == pytest.approx(np.array([[-2, -1], [2, 1]]), abs=1e-5)
    press(page, "Play")
    page.wait_for_function("document.getElementById('clock').value > 20")
    assert extent().mean(axis=0)[0] > 0.1
    page.locator("#clock").fill("1000")
    assert extent() == pytest.approx(np.array([[8, -4], [12, 4]]), abs=1e-5)
    page.select_option("#subject", label="keep out, seen from the set")
    assert extent() == pytest.approx(np.array([[-2, -1], [2, 1]]))


@pytest.mark.parametrize("dimension", [1, 5])
def test_a_half_space_of_any_dimension(visit, dimension):
    zone = made_up.zone("polytope", "passive", dimension=dimension, H=[np.eye(dimension)[0]], h=[-0.1])
    drawn = traces(visit(html.write_report, bare(zone)))
    assert points(drawn["keep out (avoid)"])[:, int(dimension == 1)].max() == pytest.approx(-0.1)


def test_a_name_stays_text(visit):
    result = made_up.named(MARKUP)
    limit = replace(made_up.filtered().limits[1], name=MARKUP, series=MARKUP)
    page = visit(html.write_report, replace(result, limits=(limit,), history=()))
    assert page.title() == page.inner_text("h1") == MARKUP
    for selector in "#space .legendtext", "#space .xtitle", ".chart .legendtext", ".chart .ytitle", "#now":
        assert MARKUP in "".join(page.locator(selector).all_text_contents()).replace("\u200b", "")
    assert page.locator("b, img, svg a, tspan[style*=bold]").count() == 0


def test_a_solve_that_blew_up_has_a_page(visit):
    page = visit(html.write_report, made_up.failure())
    assert page.inner_text(".verdict.failed strong") == "Verdict: NOT solved, infeasible"
    assert traces(page, chart("r[0]"))["plan"]["y"] == [11, 7, None, None, None]


def test_a_file_of_the_first_release_has_a_page(visit):
    result = storage.load(Path(__file__).with_name("release_0.1_uncertain.ocp"))
    assert {"plan", "sample flights"} <= set(traces(visit(html.write_report, result)))


def moved(shift, **fields):
    zone = made_up.zone("ball", dimension=2, radius=0.1)
    return bare(replace(zone, path=zone.path + shift), history=made_up.approach().history, **fields)


def test_a_comparison_overlays_paths_and_convergence(visit):
    second = moved(5, settings={"method": "nlp", "path": "nodes"})
    page = visit(html.write_comparison, [moved(0), second])
    drawn = traces(page)
    assert points(drawn["nlp, nodes"]) - points(drawn["scp, adaptive"]) == pytest.approx(5)
    assert traces(page, chart("delta-v"))["nlp, nodes"]["y"] == pytest.approx([4.1, 4.01, 4.001])


def test_a_sweep_draws_cost_against_the_setting(visit):
    cases = [({"size": size, "mode": MARKUP}, moved(size, cost=size**2)) for size in (3, 1, 2)]
    cases += [({"size": 4, "mode": MARKUP}, moved(4, cost=7.0, status="stalled")), ({"size": 5}, MARKUP)]
    page = visit(html.write_sweep, cases)
    drawn = traces(page, chart("delta-v against size"))
    assert points(drawn["verified"]).tolist() == [[1, 1], [2, 4], [3, 9]]
    assert points(drawn["not verified"]).tolist() == [[4, 7]]
    assert sum(name.startswith("size=") for name in traces(page)) == 4
    assert f"size=5: {MARKUP}" in page.inner_text("body")


def test_a_notebook_shows_the_summary_and_the_view(visit):
    def write(result, path):
        path.write_text(f"<!DOCTYPE html><meta charset=utf-8>{html.result_html(result)}", encoding="utf-8")

    frame = visit(write, made_up.filtered())
    assert "drift" in traces(frame)
    assert frame.parent_frame.inner_text(".verdict strong") == "Approach: converged and verified"
