"""Text for streams that cannot show Greek letters, as when Windows redirects output to a file."""

import codecs
import sys

SPELL_OUT = "dos-power-spell-out"  # This is the name of an error handler for `str.encode`.

_SPELLINGS = {
    "α": "alpha",
    "γ": "gamma",
    "δ": "delta",
    "λ": "lambda",
    "μ": "mu",
    "ρ": " rho",
    "σ": "sigma",
    "Σ": "Sigma",
    "Ψ": "Psi",
    "−": "-",
    "─": "-",
    "━": "-",
    "≥": ">=",
    "≤": "<=",
    "√": "sqrt ",
    "±": "+/-",
    "×": "x",
    "²": "^2",
    "…": "...",
    "–": "-",
    "ᵀ": "'",
}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    characters = error.object[error.start : error.end]
    spelled = (_SPELLINGS.get(c) or c.encode("ascii", "backslashreplace").decode() for c in characters)
    return "".join(spelled), error.end


codecs.register_error(SPELL_OUT, _spell_out)


def for_stdout(text: str) -> str:
    """The text, with whatever standard output cannot encode spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)
