"""A table as LaTeX and as HTML. No name is ever read as markup."""

import html
import re
import unicodedata

from dos_power_benchmark.reports.layout import Sheet, is_text_column, visible

# A table that is wider than the text is shrunk to fit it.
_LATEX = r"""%% This table needs \usepackage{booktabs,graphicx}.
\begin{table}[htbp]
\centering
\caption{%(title)s}
\smallskip\footnotesize\setlength{\tabcolsep}{4pt}
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%%
\begin{tabular}{%(alignment)s}
\toprule
%(header)s \\
\midrule
%(rows)s \\
\bottomrule
\end{tabular}}
\par\smallskip
\parbox{\linewidth}{\raggedright
%(notes)s}
\end{table}
"""

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SIGNS = "pm times cdot le ge ne approx infty surd to prime ell mu backslash"
_MATHEMATICS = zip(
    "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ±×·≤≥≠≈∞√→′ℓµ\\", f"{_GREEK} {_SIGNS}".split(), strict=True
)
_COMMANDS = {
    **{character: f"$\\{name}$" for character, name in _MATHEMATICS},
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"${character}$" for character in "<>|"},
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "−": "$-$",
}
# LaTeX sets ASCII, dashes, quotes and most Latin letters with no package. The rest need another font.
_NEEDS_NO_FONT = re.compile(r"(?![ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų])[ -~À-ž–—‘’“”…°]")
_POWER_OF_TEN = re.compile(r"(?<![\w.])(\d[\d.]*)e(?:\+|(-))0?(\d+)\b")
_MINUS = re.compile(r"(?<![\w{}$-])-(?=[\d$])")


def as_latex(sheet: Sheet) -> str:
    """A `table` environment, with the title as its caption and the notes below it."""
    is_text = [is_text_column(index, name) for index, name in enumerate(sheet.header)]
    rows = [
        " & ".join(
            _escaped(cell) if text else _with_figures(cell) for cell, text in zip(row, is_text, strict=True)
        )
        for row in sheet.rows
    ]
    return _LATEX % {
        "title": _with_figures(sheet.title),
        "alignment": "".join("l" if text else "r" for text in is_text),
        "header": " & ".join(map(_escaped, sheet.header)),
        "rows": " \\\\\n".join(rows),
        "notes": "\\par\n".join(map(_with_figures, sheet.notes)),
    }


def _with_figures(text: str) -> str:
    """Escaped text, in which powers of ten and minus signs are set as mathematics."""
    return _MINUS.sub("$-$", _POWER_OF_TEN.sub(r"$\1\\times10^{\2\3}$", _escaped(text)))


def _escaped(text: str) -> str:
    commands = "".join(map(_command_for, unicodedata.normalize("NFC", visible(text))))
    # An empty group keeps two hyphens from merging, and a leading [ or * from joining the row above.
    return re.sub(r"(?<=-)(?=-)|^(?= *[\[*])", "{}", commands)


def _command_for(character: str) -> str:
    if character in _COMMANDS or _NEEDS_NO_FONT.match(character):
        return _COMMANDS.get(character, character)
    if form := re.match("<(super|sub)>", unicodedata.decomposition(character)):
        return rf"\text{form[1]}script{{{_escaped(unicodedata.normalize('NFKC', character))}}}"
    # XeLaTeX and LuaLaTeX take the character from the document's font. pdfLaTeX shows its code point.
    return rf"\ifdefined\Umathchar{{}}{character}\else{{[U+{ord(character):04X}]}}\fi{{}}"


def as_html(sheet: Sheet) -> str:
    """A table for a notebook. Its classes tell MathJax to leave a name with dollar signs alone."""
    sides = ["left" if is_text_column(index, name) else "right" for index, name in enumerate(sheet.header)]

    def line(tag: str, cells: list[str]) -> str:
        pairs = zip(cells, sides, strict=True)
        return "".join(f'<{tag} style="text-align: {side}">{_quoted(cell)}</{tag}>' for cell, side in pairs)

    rows = "".join(f"<tr>{line('td', row)}</tr>\n" for row in sheet.rows)
    notes = "".join(f"<p>{_quoted(note)}</p>\n" for note in sheet.notes)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">\n<p>{_quoted(sheet.title)}</p>\n<table>\n'
        f"<thead><tr>{line('th', sheet.header)}</tr></thead>\n<tbody>\n{rows}</tbody>\n</table>\n"
        f"{notes}</div>\n"
    )


def _quoted(text: str) -> str:
    return html.escape(visible(text))
