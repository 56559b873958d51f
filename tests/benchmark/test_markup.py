import math
import shutil
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from dos_power_benchmark import Reports, load_results
from dos_power_benchmark.reports.layout import with_error
from dos_power_benchmark.reports.tables import sheet_of
from helpers import FIXTURES

(STORED,) = load_results(FIXTURES / "results-v1-worst-case.json")
NAMES = [
    r"a_b & 50% #1 $x$ {y} ~^\input{z}",
    "[1] <b>λ = 1e-03</b> | ΔΨ",
    '*ppo (--agent) "v2" !`',
    "Müller's x² ≤ e₀, 字\n",
]


def report_with(names, **figures):
    rows = [replace(STORED.rows[0], policy=name, **figures) for name in names]
    return replace(STORED, rows=rows + STORED.rows, notes=names)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2012.3, 1530, "2000 ± 1500"),
        (2012.3, 153, "2010 ± 150"),
        (123456789.1, 20, "123456789 ± 20"),
        (1.1, 0.23, "1.10 ± 0.23"),
        (12.3, 0.5, "12.30 ± 0.50"),
        (9.996, 0.12, "10.00 ± 0.12"),
        (5.123, 0.0996, "5.12 ± 0.10"),
        (-0.031, 0.5, "-0.03 ± 0.50"),
        (2.20514, 2.3e-5, "2.205140 ± 2.3e-05"),
        (4.1803941, 0, "4.180394 ± 0"),
        (1.234e30, 1e28, "1.234e+30 ± 1.0e+28"),
        (3.0, math.inf, "3.000000 ± inf"),
        (math.inf, 1, "infinite"),
    ],
)
def test_digits_match_the_error(value, error, text):
    assert with_error(value, error) == text


def test_no_form_of_a_table_writes_thousands_with_an_exponent():
    large = {"cost": 2012.0, "error": 1530.0, "mean_power": 2000.0, "gap": 2e4, "total_cost": 3e6}
    report = replace(report_with(["large"], **large), bracket=[1.2e7, 1.3e7])
    for text in (str(report), report.to_latex(), report._repr_html_()):
        assert "e+0" not in text
        assert all(figure in text for figure in ("1500", "3000000", "[12000000, 13000000]"))


def test_latex_escapes_names_and_sets_figures():
    latex = report_with(NAMES, error=2.3e-5, gap=-0.01, gap_at_most=False, note="50% off").to_latex()
    assert r"a\_b \& 50\% \#1 \$x\$ \{y\} \textasciitilde{}\textasciicircum{}$\backslash$input\{z\}" in latex
    assert "\n" + r"{}[1] $<$b$>$$\lambda$ = 1e-03$<$/b$>$" in latex
    assert r"& $2.3\times10^{-5}$ & $-$1.0" in latex
    assert r"[1] 50\% off\par" in latex
    assert "The optimum J* lies in" in latex


def test_a_notebook_shows_the_cells_of_the_text_and_no_markup():
    report = report_with(NAMES)
    sheet = sheet_of(report)
    page = ElementTree.fromstring(report._repr_html_())
    assert [[cell.text or "" for cell in row] for row in page.iter("tr")][:4] == [
        sheet.header,
        *sheet.rows[:3],
    ]
    assert NAMES[1] in [paragraph.text for paragraph in page.iter("p")]
    assert Reports([report, STORED])._repr_html_().count("<table>") == 2


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_tables_compile(tmp_path):
    alphabets = ["".join(map(chr, range(first, first + 32))) for first in range(0, 0x440, 32)]
    signs = ["".join(map(chr, range(first, first + 32))) for first in range(0x2000, 0x2280, 32)]
    swept = replace(STORED, varied={"field": "loop[a_b&c].W", "value": 1e-6})
    reports = Reports([report_with(NAMES), report_with(alphabets), report_with(signs), swept])
    (tmp_path / "results.tex").write_text(reports.to_latex(), encoding="utf-8")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs,graphicx}"
        r"\begin{document}\input{results}\listoftables\end{document}",
        encoding="utf-8",
    )
    for _ in range(2):  # The second run reads the captions back, for the list of tables.
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert run.returncode == 0, run.stdout[-2000:]
    assert "Missing character" not in (tmp_path / "paper.log").read_text(encoding="latin-1")
