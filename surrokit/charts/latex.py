"""Any text as LaTeX that sets that text, with no package and in any font encoding."""

import re
import unicodedata
from functools import cache
from itertools import groupby

from pylatexenc.latexencode import unicode_to_latex

from surrokit.core.runtime.cautions import caution, issue
from surrokit.core.runtime.errors import listing

# Half of pylatexenc's commands need a package, and a few set another letter. These are free of
# both faults: most of Latin and Greek, punctuation, raised signs, currencies and common symbols.
_WITHOUT_PACKAGE = re.compile(
    "[\0-\u0125\u0128-\u0137\u0139-\u0148\u014a-\u0165\u0168-\u017f\u02bc\u02db\u0391-\u03d1\u03d5"
    "\u03d6\u03f1\u03f5\u2010\u2012-\u2034\u2039-\u2043\u2070-\u20cf\u2190-\u2199"
    "ℓ№™ℵ↦⇐⇒⇔∀∂∃∆∇∈∉∏∑−∓∕∗∘∙√∝∞∣∥∧∨∩∪∫∼≃≅≈≠≡≤≥≪≫⊂⊃⊆⊇⊕⊗⊥⋅⟨⟩]"  # noqa: RUF001
)
_IN_T1 = r"{\fontencoding{T1}\selectfont%s}"
_ONLY_IN_T1 = re.compile(r"\\(k\{|DH|TH|DJ|NG|dh|th\b|dj|ng|guil|quotesingl|quotedblb)")
# After a row's closing backslashes, [ and * would be read as its arguments.
_OWN = {"[": "{[}", "]": "{]}", "*": "{*}", "|": r"{\textbar}", "\u2011": "-", "\u2044": "/"}
_OWN |= {"∅": r"$\emptyset$", "★": r"$\star$", "✓": r"$\surd$", "⩽": r"$\leq$", "⩾": r"$\geq$"}
# pylatexenc lacks many accented letters, as of Romanian and Yoruba, and all accented symbols.
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True))
_ACCENTS |= dict(zip("\u0308\u030a\u030b\u030c\u0323\u0327\u0328\u0331", '"rHvdckb', strict=True))
_ACCENTS["\u0326"] = "textcommabelow"
# Its arguments are a first letter, the text, and what to print where that letter would be an error:
# under pdfLaTeX, unless a package has set the letter up.
_GLYPHS_OR = (
    r"\providecommand{\glyphsor}[3]{\ifnum0\ifdefined\Umathcode1\fi\ifdefined\CJK1\fi"
    r"\ifdefined\kanjiskip1\fi\ifcsname u8:\detokenize{#1}\endcsname1\fi>0 #2\else#3\fi}"
)


def escape(text: str) -> str:
    """The text as ASCII LaTeX. Letters with no command stay, and need the lines of `preamble`."""
    parts = []
    for script, letters in groupby(_split_letters(text), _foreign_script):
        if script is None:
            parts += [_command(letter) or "" for letter in letters]
            continue
        # An accent may stand on a sign that means something to LaTeX.
        run = "".join(str(_command(c)) if c.isascii() else c for c in "".join(letters))
        foreign = [character for character in run if not character.isascii()]
        points = " ".join(f"U+{ord(character):04X}" for character in foreign)
        parts.append(rf"\glyphsor{{{foreign[0]}}}{{{run}}}{{[{points}]}}")
    return "".join(parts)


def preamble(text: str) -> list[str]:
    """The lines that must come before this text's escaped form. Warns if pdfLaTeX needs more."""
    missing = [letter for letter in dict.fromkeys(_split_letters(text)) if _command(letter) is None]
    if not missing:
        return []
    issue(caution("no-glyph", letters=listing(missing)))
    return [_GLYPHS_OR]


def _foreign_script(letter: str) -> str | None:
    """The letter's script, such as "CYRILLIC"; None if it has a command."""
    return unicodedata.name(letter[0], "").partition(" ")[0] if _command(letter) is None else None


def _split_letters(text: str) -> list[str]:
    """Each visible character with its accents."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", " ".join(text.split())):
        if unicodedata.category(character) in ("Cc", "Cf") or "\ufe00" <= character <= "\ufe0f":
            continue
        if letters and unicodedata.combining(character):
            letters[-1] += character
        else:
            letters.append(character)
    return letters


@cache
def _command(letter: str) -> str | None:
    """LaTeX for a character with its accents, or None if it would need a package."""
    if letter in _OWN:
        return _OWN[letter]
    base, *marks = list(unicodedata.normalize("NFD", letter))
    command: str | None = unicode_to_latex(letter, unknown_char_warning=False)
    if not (_WITHOUT_PACKAGE.fullmatch(letter) and str(command).isascii()):
        command = _add_accents(base, marks) if marks else _plainer_form(letter)
    return _IN_T1 % command if command and _ONLY_IN_T1.search(command) else command


def _add_accents(base: str, marks: list[str]) -> str | None:
    command = unicode_to_latex(base, unknown_char_warning=False)
    # TeX cannot stack two accents above a letter, and those below must be the outer ones.
    above = [mark for mark in marks if unicodedata.combining(mark) == 230]
    if not (_WITHOUT_PACKAGE.match(base) and command.isascii()) or len(above) > 1:
        return None
    if marks == ["\u0338"] and "math" in command:
        return rf"$\not{command}$"
    if not base.isalpha() or not set(marks) <= set(_ACCENTS):
        return None
    command = rf"\{base}" if above and base in "ij" else command
    for mark in sorted(marks, key=lambda mark: mark not in above):
        command = rf"\{_ACCENTS[mark]}{{{command}}}"
    return command


def _plainer_form(letter: str) -> str | None:
    """LaTeX for a fraction, a ligature, a wide letter or the like, by its plainer characters."""
    plain = unicodedata.normalize("NFKC", letter)
    if fraction := re.fullmatch(r"(\d+)\u2044(\d+)", plain):
        return fraction.expand(r"$\\frac{\1}{\2}$")
    parts = [None] if plain == letter else list(map(_command, plain))
    return None if None in parts else "".join(map(str, parts))
