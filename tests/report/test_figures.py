import io
from dataclasses import replace

import made_up
import numpy as np
import pytest
from matplotlib._pylab_helpers import Gcf
from matplotlib.figure import Figure
from matplotlib.font_manager import findSystemFonts
from matplotlib.ft2font import FT2Font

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


def test_the_samples_drifts_are_drawn_behind_the_nominal_ones(drawn):
    result = made_up.approach()
    plain = figures(replace(result, series={}, history=(), monte_carlo=None))
    for kind in "drifts", "drift-distance":
        assert set(key(drawn[kind])) - set(key(plain[kind])) == {"samples' drifts"}
        assert "nominal path" in plain[kind].caption
        assert "nominal path" not in drawn[kind].caption
    assert len(drawn["drifts"].axes[0].collections) == len(plain["drifts"].axes[0].collections) + 1

    along = drawn["drift-distance"].axes[0]
    near = result.monte_carlo.zone_drifts[2]
    assert np.array(along.collections[-1].get_segments())[:, :, 1] == pytest.approx(near.distances)
    assert along.collections[-1].get_zorder() < along.collections[0].get_zorder()
    assert along.get_ylim()[0] < near.distances.min() < 0


def test_states_have_a_three_sigma_band(drawn):
    band = drawn["states"].axes[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(10 + 3 * np.e)


def test_only_a_spread_that_shrinks_gets_a_logarithmic_axis(drawn):
    assert drawn["dispersion"].axes[0].get_yscale() == "log"
    shrinking = made_up.approach().series["r"]
    growing = replace(shrinking, sigma=shrinking.sigma[::-1])
    assert figures(only(series={"r": growing}))["dispersion"].axes[0].get_yscale() == "linear"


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
    sampled = replace(
        made_up.approach().monte_carlo,
        zone_paths=(),
        burn_histograms=(),
        zone_drifts=(made_up.sample_drifts(zone),),
    )
    made = figures(only(zones=(zone,), monte_carlo=sampled))
    assert len(made["drifts"].axes[0].collections) == 2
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


def test_a_slender_plane_is_stretched_and_says_so():
    road = made_up.zone("box", dimension=2, half_edge=[3, 0.2])
    road = replace(road, path=road.path * [50, 1], nodes=road.nodes * [50, 1])
    figure = figures(only(zones=(road,)))["paths"]
    assert np.ptp(figure.axes[0].get_xlim()) > 50
    assert np.ptp(figure.axes[0].get_ylim()) < 2
    assert "different scales" in figure.caption


@pytest.mark.parametrize(("later_radius", "panels"), [(60, 1), (61, 2)])
def test_phases_at_one_scale_share_a_panel_unless_they_avoid_different_sets(later_radius, panels):
    far = made_up.zone("ball", phase="far", dimension=2, radius=60)
    near = made_up.zone("ball", dimension=2, radius=later_radius)
    near = replace(near, path=-far.path, nodes=-far.nodes)
    made = figures(only(zones=(far, near)))["paths"]
    assert [len(axes.patches) for axes in made.axes] == [1] * panels
    heights = np.concatenate([axes.lines[0].get_ydata() for axes in made.axes])
    assert (np.nanmin(heights), np.nanmax(heights)) == (-60, 60)


def test_a_set_on_controls_comes_after_the_path():
    tilt = replace(made_up.zone("ball", "inside", radius=9), labels=("u[0]", "u[1]", "u[2]"))
    made = figures(only(series=made_up.approach().series, zones=(tilt, made_up.zone("ball", radius=1))))
    assert [made[name].axes[0].get_xlabel()[0] for name in ("paths", "paths-2")] == ["r", "u"]


def test_a_crowded_key_keeps_the_sets():
    zones = tuple(made_up.zone("ball", dimension=2, name=name * 10, radius=1) for name in "abc")
    shown = key(figures(only(zones=zones))["paths"])
    assert "nodes" not in shown
    assert sum(name.endswith("(avoid)") for name in shown) == 3


def test_a_drift_that_touches_the_set_does_not_add_decades_to_the_distance_axis():
    zone = made_up.zone("ball", "passive", radius=2)
    touching = replace(zone, drift_distances=zone.drift_distances - zone.drift_distances.min())
    assert figures(only(zones=(touching,)))["drift-distance"].axes[0].get_yscale() == "linear"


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


def test_labels_limits_margins_and_knowledge_are_drawn():
    made = figures(replace(made_up.filtered(), zones=(), monte_carlo=None, history=()))
    height, size = made["states"].axes[2], made["controls"].axes[3]
    assert (height.get_ylabel(), size.get_ylabel()) == ("r[R-bar] (km)", "|u| (km/h^2)")
    for axes, limit in (height, 90), (size, 45):
        assert [limit, limit] in [list(line.get_ydata()) for line in axes.lines]
        assert axes.get_ylim()[1] > limit
    (margin,) = made["margins"].axes
    assert margin.get_ylabel() == "margin (km)"
    assert [line.get_xydata().tolist() for line in margin.lines if line.get_marker() == "D"] == [
        [[9.1, 0.0125]]
    ]
    known = [line.get_ydata()[0] for line in made["dispersion"].axes[0].lines if line.get_marker() == "o"]
    assert known == pytest.approx([0.01, 0.02, 0.03])


@pytest.mark.parametrize("name", ["交会对接", "ランデブー"])
def test_a_name_in_another_script_uses_an_installed_font(name):
    fonts = [FT2Font(path) for path in findSystemFonts() if "emoji" not in path.lower()]
    if not any(all(font.get_char_index(ord(one)) for one in name) for font in fonts):
        pytest.skip("no installed font has this script")
    for figure in figures(replace(made_up.named(name), history=(), monte_carlo=None)).values():
        figure.savefig(io.BytesIO(), dpi=20)  # A missing glyph warns, and a warning is an error here.


def test_a_comparison_overlays_every_result():
    failed = replace(made_up.failure(), settings={"method": "nlp", "path": "nodes"})
    figure = comparison_figure([made_up.approach(), failed])
    assert key(figure)[:2] == ["scp, adaptive", "nlp, nodes (not ok)"]
    assert [line.get_ydata()[0] for line in figure.axes[0].lines[:2]] == [10, 11]
