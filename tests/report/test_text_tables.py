import subprocess
import sys
from dataclasses import replace

import made_up
from markdown_it import MarkdownIt

from ocpdsl.report import tables, text


def rows(table):
    lines = (line for line in table.splitlines() if line.startswith("|"))
    return [[cell.strip() for cell in line[2:-2].split(" | ")] for line in lines]


def test_the_summary_gives_verdict_cost_burns_margins_and_starts():
    summary = text.summary(made_up.approach())
    assert summary.startswith("Approach: converged and verified\ndelta-v: 4.166667 m/s\n")
    assert ["far", "u (km/h^2)", "4", "0.25", "[0, -12, 9]", "1.042"] in rows(summary)
    assert ["near", "u (km/h^2)", "8", "0.25", "[0, 0, 0]", "0"] in rows(summary)
    assert ["passive safety", "near", "yes", "0.0125 km", "2e-06", "9.1", "11.5", "0.8"] in rows(summary)
    assert ["0", "stalled", "no", "inf", "9"] in rows(summary)


def test_a_failure_leads_with_its_conflicts():
    summary = text.summary(made_up.failure())
    assert summary.startswith("Approach: NOT solved, infeasible")
    assert rows(summary)[2] == ["passive safety", "near", "10", "0.31", "arrival speed, final r"]
    assert "The flight diverged." in summary


def test_a_converged_plan_that_fails_verification_is_not_called_solved():
    result = replace(made_up.approach(), verification=made_up.failure().verification)
    assert text.summary(result).startswith("Approach: converged, but NOT verified")


def test_a_fine_mesh_is_summarised_and_not_listed():
    result = made_up.approach()
    summary = text.summary(replace(result, burns=(replace(result.burns[0], hold="zero-order"),) * 100))
    assert "Burns" not in summary
    assert ["u[1] (km/h^2)", "-12", "24", "-35", "35"] in rows(summary)


def test_monte_carlo_rates_have_intervals_and_windows():
    table = text.monte_carlo_table(made_up.approach().monte_carlo)
    assert rows(table)[2] == ["passive safety", "14", "1.4%", "0.767% to 2.34%"]
    assert rows(table)[4][:3] == ["passive safety, outside its window", "3", "0.3%"]
    assert "mean 4.5, min 3.9, max 5.3" in table
    assert "Warning: The spread of r" in table


def test_violations_of_a_condition_without_a_probability_are_explained():
    result = made_up.approach()
    assert "bind only the nominal path" not in text.summary(result)
    checks = tuple(replace(check, probability=None) for check in result.verification.checks)
    summary = text.summary(replace(result, verification=replace(result.verification, checks=checks)))
    assert summary.endswith("bind only the nominal path: passive safety.")


def test_the_comparison_is_a_markdown_table():
    header, rule, solved, failed = rows(text.comparison_table([made_up.approach(), made_up.failure()]))
    assert len(header) == len(rule) == 10
    assert set("".join(rule)) == {"-", ":"}
    assert solved == [
        "scp",
        "adaptive",
        "converged",
        "yes",
        "4.166667",
        "3",
        "0.25",
        "0.60",
        "2e-09",
        "3e-09",
    ]
    assert failed[2:5] + failed[8:] == ["infeasible", "no", "nan", "inf", "0.31"]


def test_each_risk_stands_beside_its_budget():
    summary = text.summary(made_up.filtered())
    assert rows(summary)[2] == ["passive safety", "2%", "1.25%", "1.1% to 1.5%", "9.1", "1.1%"]
    assert "99th percentile 5.1" in summary
    assert "bind only the nominal path" not in summary


def test_tables_use_labels():
    result = made_up.approach()
    result = replace(result, series={"u": replace(result.series["u"], labels=made_up.LABELS)})
    assert "u [V-bar, H-bar, R-bar] (km/h^2)" in text.summary(result)
    assert "u[H-bar] (km/h^2)" in text.summary(replace(result, burns=()))


def test_times_far_from_zero_keep_their_digits():
    result = replace(made_up.approach(), phases={"far": (1e9, 1e9 + 8.25)})
    assert ["far", "1000000000", "1000000008.25"] in rows(text.summary(result))


def test_a_name_stays_text_in_markdown():
    name = "<script>x</script> ![a](b) *c* `d` \\| &lt;"
    table = text.markdown(tables.comparison([made_up.named(name)]))
    tokens = MarkdownIt().enable("table").parse(table)
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert [cell[0].content for cell in cells].count(name) == 2


def test_a_name_cannot_drive_the_terminal_or_break_a_table():
    summary = text.summary(made_up.named("Δv\x1b[2J\u202e|\x07"))
    assert not {"\x1b", "\u202e", "\x07"} & set(summary)
    assert r"| Δv\x1b[2J\u202e\|\x07 " in summary


def test_reports_import_no_heavy_library_until_they_draw():
    code = (
        "import sys, ocpdsl.cli.solve\n"
        "from ocpdsl.report import csv_file, figures, html, storage, text\n"
        "print(sorted({'matplotlib', 'plotly', 'rich'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
