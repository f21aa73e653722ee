from dataclasses import replace

import made_up
import numpy as np
import pytest
from matplotlib._pylab_helpers import Gcf
from matplotlib.figure import Figure

from ocpdsl.records import Burn
from ocpdsl.report.figures import comparison_figure, figures

pytestmark = pytest.mark.filterwarnings("error")


def only(**fields):
    empty = {"series": {}, "burns": (), "zones": (), "history": (), "monte_carlo": None}
    return replace(made_up.approach(), **empty | fields)


def key(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def drawn():
    return figures(made_up.approach())


def test_figures_are_matplotlib_figures_that_pyplot_does_not_hold(drawn):
    kinds = "paths drifts drift-distance states controls dispersion histograms convergence"
    assert list(drawn) == kinds.split()
    held = [manager.canvas.figure for manager in Gcf.get_all_fig_managers()]
    assert all(isinstance(figure, Figure) and figure not in held for figure in drawn.values())
    assert drawn["dispersion"]._repr_png_().startswith(b"\x89PNG")


def test_each_phase_has_three_projections_at_its_own_scale(drawn):
    panels = drawn["paths"].axes
    assert [axes.get_title() for axes in panels] == ["far"] * 3 + ["near"] * 3
    assert (panels[1].get_xlabel(), panels[1].get_ylabel()) == ("r[0] (km)", "r[2] (km)")
    assert np.ptp(panels[1].get_xlim()) == pytest.approx(np.ptp(panels[1].get_ylim()))
    assert panels[1].get_ylim()[1] > 80
    assert 6 < panels[4].get_ylim()[1] < 8
    assert np.abs(panels[3].patches[0].get_xy()) == pytest.approx(0.2)
    assert len(panels[0].collections[0].get_segments()) == 6


def test_the_last_phase_drifts_in_space_among_its_sets(drawn):
    assert drawn["drifts"].get_suptitle() == "Approach: drifts in near"
    assert {axes.name for axes in drawn["drifts"].axes} == {"3d"}
    assert {"passive safety (avoid)", "corridor (stay in)"} <= set(key(drawn["drifts"]))


def test_states_have_a_three_sigma_band(drawn):
    band = drawn["states"].axes[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(10 + 3 * np.e)


def test_a_bound_is_drawn_unless_it_would_flatten_the_curve(drawn):
    small, _, large = drawn["controls"].axes
    assert small.get_ylim()[1] < 4
    assert {line.get_ydata()[0] for line in large.lines if line.get_linestyle() == "--"} == {-35, 35}


def test_burns_are_in_the_cost_unit_only_where_cost_is_proportional_to_size(drawn):
    first = drawn["histograms"].axes[0]
    assert first.get_xlabel() == "delta-v (m/s)"
    assert first.lines[0].get_xdata()[0] == pytest.approx(10 / 3.6)
    result = made_up.approach()
    squared = tuple(replace(burn, cost=burn.cost**2) for burn in result.burns)
    first = figures(replace(result, zones=(), history=(), burns=squared))["histograms"].axes[0]
    assert first.get_xlabel() == "size of u (km/h)"
    assert first.lines[0].get_xdata()[0] == pytest.approx(10)


def test_impulses_are_drawn_although_the_flight_reads_zero():
    kick = made_up.series("kick", "control", [0, 10], [[2], [-3]], flown=np.zeros((41, 1)))
    burns = tuple(
        Burn("kick", "far", "impulse", time, 0.0, value, value, 1.0)
        for time, value in zip(kick.times, kick.values, strict=True)
    )
    (axes,) = figures(only(series={"kick": kick}, burns=burns))["controls"].axes
    (marks,) = (line for line in axes.lines if line.get_marker() == "D")
    assert marks.get_xydata().tolist() == [[0, 2], [10, -3]]


@pytest.mark.parametrize(("dimension", "panels"), [(1, 1), (2, 1), (5, 3)])
def test_zones_of_any_dimension(dimension, panels):
    zone = made_up.zone("polytope", "passive", dimension=dimension, H=[np.eye(dimension)[0]], h=[-0.3])
    made = figures(only(zones=(zone,)))
    assert len(made["paths"].axes) == len(made["drifts"].axes) == panels
    assert made["paths"].axes[0].patches
    assert made["drifts"].png()


def test_sets_that_move_differently_are_not_drawn_together():
    fixed = made_up.zone("ball", dimension=2, radius=0.1, center=5)
    first = replace(fixed, moving=True)
    second = replace(first, path=first.path + 1, nodes=first.nodes + 1)
    made = figures(only(zones=(fixed, first, second)))
    assert list(made) == ["paths", "paths-2", "paths-3"]
    assert np.abs(made["paths-2"].axes[0].patches[0].get_xy()).max() == pytest.approx(0.1)


def test_many_states_fill_further_sheets():
    quantities = [made_up.series(f"x{index}", "state", [0, 10], [[0], [index]]) for index in range(12)]
    quantities.append(made_up.series("field", "state", [0, 10], np.ones((2, 50))))
    made = figures(only(series={series.name: series for series in quantities}))
    assert {name: len(figure.axes) for name, figure in made.items()} == {"states": 12, "states-2": 1}


def test_a_failed_solve_is_drawn_and_labelled():
    made = figures(made_up.failure())
    assert key(made["states"]) == ["nodes, not flown"]
    for figure in made.values():
        assert "NOT solved" in figure.get_suptitle()
        assert figure.png()


def test_names_are_not_mathematics():
    for figure in figures(replace(made_up.named(r"_$\oops{$ 速"), history=())).values():
        assert figure.png()  # Mathtext would raise on the unknown command.
        assert r"\oops" in figure.get_suptitle()


def test_a_comparison_overlays_every_result():
    failed = replace(made_up.failure(), settings={"method": "nlp", "path": "nodes"})
    figure = comparison_figure([made_up.approach(), failed])
    assert key(figure)[:2] == ["scp, adaptive", "nlp, nodes (not ok)"]
    assert [line.get_ydata()[0] for line in figure.axes[0].lines[:2]] == [10, 11]
