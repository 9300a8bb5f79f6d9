import shutil
import subprocess

import numpy as np
import pytest

import surrokit as sk
from tests.helpers import estimate

FOREIGN = "Доход 收入 \N{ROCKET} Hu\u1ebf %\u20dd"


def table_of(*names):
    ones = np.ones(len(names))
    return sk.table(estimate(names, ones, np.diag(ones)), "latex")


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("\u0394 \u2264 5 \u20ac", r"\ensuremath{\Delta} \ensuremath{\leq} 5 {\texteuro}"),
        ("S\u00e3o Tome\u0301", r"S\~ao Tom\'e"),
        ("Ia\u0219i \u1ecc\u0300y\u1ecd", r"Ia\textcommabelow{s}i \d{\`{O}}y\d{o}"),
        ("\u00b5g/m\u00b3 CO\u2082", r"{\textmu}g/m{\textthreesuperior} CO\ensuremath{_2}"),
        ("1\u00bd 1\u2153", r"1{\textonehalf} 1$\frac{1}{3}$"),
        ("\u03b2\u0302", r"\^{\ensuremath{\beta}}"),
        ("\ufeffa\u00a0b\u200b", "a b"),
        ("\uff3cinput\uff05", r"{\textbackslash}input\%"),
        ("[a]* $b_c|d#", r"{[}a{]}{*} \$b\_c{\textbar}d\#"),
    ],
)
def test_signs_and_accents_are_written_as_commands(text, written):
    table = table_of(text)
    assert f"\n{written} & " in table and table.isascii() and table.startswith(r"\begin{tabular}")


def test_other_scripts_stay_as_they_are_with_a_warning():
    with pytest.warns(sk.SurrokitWarning, match="no glyph for 'Д'"):
        table = table_of(FOREIGN)
    assert "{Доход}" in table and "{收入}{[U+6536 U+5165]}" in table and "{%" not in table


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX on the PATH")
def test_pdflatex_sets_every_character(tmp_path):
    blocks = [range(0x20, 0x530), range(0x1E00, 0x2300), range(0xFB00, 0xFB07)]
    with pytest.warns(sk.SurrokitWarning):
        table = table_of(FOREIGN, "\u5b57", *("".join(map(chr, block)) for block in blocks))
    (tmp_path / "t.tex").write_text(
        r"\documentclass{article}\def\toprule{}\def\midrule{}\def\bottomrule{}"
        r"\DeclareUnicodeCharacter{5B57}{\typeout{Set by the document}}"
        rf"\begin{{document}}{table}\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Set by the document" in done.stdout, done.stdout[-900:]
