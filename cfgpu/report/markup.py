"""Format records as tables, and escape text for CSV, Markdown, LaTeX and matplotlib.

Users' labels stay text everywhere, apart from `$…$`, which figures and LaTeX typeset.
"""

import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from tabulate import LATEX_ESCAPE_RULES, tabulate

Record = Mapping[str, Any]

# Pandoc's rule, so that "$5 or $6" is not a formula.
_FORMULA = re.compile(r"(\$(?=\S)[^$]*[^$\s\\]\$(?!\d))")
_MARKDOWN = re.compile(r"[\\|*`~]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])")
# Only tabulate's table of escapes is used. Its LaTeX format would escape formulas too, and it
# leaves these three characters, a leading "[" and Greek letters, which pdfLaTeX gets wrong.
_LATEX = LATEX_ESCAPE_RULES | {"|": r"\textbar{}", '"': r'\texttt{"}', "`": r"\textasciigrave{}"}
# The characters that pdfLaTeX typesets with no package, in its oldest font encoding.
_NATIVE = "ßæÆœŒøØłŁı¡¿§¶©®™†‡•…–—‘’“”°±×÷µ¹²³½¼¾·€£¥"
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_SYMBOLS = {
    **{chr(ord("α") + index): name for index, name in enumerate(_GREEK.split()) if name != "o"},
    **{"Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi", "Π": "Pi"},
    **{"Σ": "Sigma", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega", "≤": "leq", "≥": "geq", "≠": "neq"},
    **{"≈": "approx", "∞": "infty", "→": "to", "←": "gets", "√": "surd", "★": "star", "∗": "ast"},
}
_SPREADSHEET_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_log = logging.getLogger(__name__)


def as_table(records: Sequence[Record], style: str) -> str:
    """Format records as a table. `style` is "simple", for the terminal, "github" or "html"."""
    cells = [list(map(_format_cell, record.values())) for record in records]
    lines = [list(records[0]), *cells]
    if style == "github":
        lines = [[escape_markdown(cell) for cell in line] for line in lines]
    return str(tabulate(lines[1:], lines[0], style, disable_numparse=True))


def _format_cell(value: Any) -> str:
    """Round a float to two decimals, or to two digits where it would show as zero."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):  # such as an interval from one drop
        return "n/a"
    return f"{value:.2g}" if 0 < abs(value) < 0.01 else f"{value:,.2f}"


def as_csv(records: Sequence[Record]) -> str:
    """Format records as CSV. NaN is left empty, and a quote disarms spreadsheet formulas."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip(" ").startswith(_SPREADSHEET_FORMULA_STARTS):
            return "'" + value
        return "" if isinstance(value, float) and math.isnan(value) else value

    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(records[0])
    writer.writerows(map(cell, record.values()) for record in records)
    return text.getvalue()


def split_formulas(text: str) -> Iterator[tuple[str, bool]]:
    """Yield the parts of the text, each with whether it is a formula that can be typeset."""
    for index, part in enumerate(_FORMULA.split(" ".join(text.split()))):
        yield part, index % 2 == 1 and _is_valid_formula(part)


def escape_matplotlib(text: str) -> str:
    parts = split_formulas(text)
    return "".join(part if is_math else part.replace("$", r"\$") for part, is_math in parts)


def escape_markdown(text: str) -> str:
    escaped = _MARKDOWN.sub(lambda match: f"\\{match[0]}", " ".join(text.split()))
    return escaped.replace("\\~", "&#126;").replace("<", "&lt;")


def escape_latex(text: str) -> str:
    parts = []
    for part, is_math in split_formulas(unicodedata.normalize("NFC", text)):
        if is_math:
            parts.append("".join(map(_math_character, re.sub(r"(?<!\\)([%#&])", r"\\\1", part))))
        else:
            parts.append(re.sub("-(?=-)", "-{}", "".join(map(_text_character, part))))
    joined = "".join(parts)
    # After a line break, LaTeX would read these as the break's options.
    return "{}" + joined if joined.startswith(("[", "*")) else joined


def _math_character(char: str) -> str:
    return char if char.isascii() else rf"\mbox{{{_text_character(char)}}}"


@cache
def _text_character(char: str) -> str:
    if char.isascii() and char.isprintable():
        return _LATEX.get(char, char)
    if char in _SYMBOLS:
        return rf"$\{_SYMBOLS[char]}$"
    if char == "−":
        return "$-$"
    letter, *accents = list(unicodedata.normalize("NFD", char))
    is_accented = letter.isascii() and len(accents) == 1 and accents[0] in _ACCENTS
    if char in _NATIVE or (is_accented and char < "\u0180"):
        return char
    if letter.isascii() and letter.isalpha():
        return letter
    _log.warning("pdfLaTeX cannot set %r without a package, so summary.tex has ? for it.", char)
    return "?"


@cache
def _is_valid_formula(formula: str) -> bool:
    from matplotlib.mathtext import MathTextParser  # slow to import, and seldom needed

    try:
        MathTextParser("path").parse(formula)
    except (ValueError, RecursionError):
        _log.warning("%s cannot be typeset, and is shown as it is written.", formula)
        return False
    return True
