"""One spelling for the many ways of typing the same mathematics. Nothing here changes a value."""

import re
import unicodedata

from dope_bench._scoring.math.text.braces import group_end

FUNCTIONS = "(?:arc)?(?:sin|cos|tan|cot|sec|csc)|sinh|cosh|tanh|log|ln|exp"

_GLYPHS = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∙∗", r"\cdot ")
    | dict.fromkeys("°º˚", r"^{\circ}")
    | {"÷": "/", "⁄": "/", "√": r"\sqrt ", "∛": r"\sqrt[3]", "∜": r"\sqrt[4]", "π": r"\pi ", "θ": r"\theta "}
    | {"α": r"\alpha ", "β": r"\beta ", "λ": r"\lambda ", "φ": r"\phi ", "ω": r"\omega ", "∠": r"\angle "}
    | {"∞": r"\infty ", "±": r"\pm ", "∓": r"\mp ", "∪": r"\cup ", "∩": r"\cap ", "∈": r"\in "}
    | {"∅": r"\emptyset ", "ℝ": r"\mathbb{R}", "∖": r"\setminus ", "⟨": "(", "⟩": ")", "~": " "}
    | {"⩽": "≤", "⩾": "≥", "\u200b": "", "。": ".", "、": ","}
)
_SUPERSCRIPT = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿˣ]+")
_SUBSCRIPT = re.compile("[₀-₉]+")
_VULGAR = re.compile("[¼-¾⅐-⅞]")
_WRAPPER = re.compile(
    r"\\(?:text(?:bf|it|rm|sf|tt|normal|up)?|math(?:bf|it|rm|sf|tt)|[mhf]box|boxed|emph|underline|bm|boldsymbol"
    r"|operatorname|ensuremath|textcolor\{\w+\}|overline(?=\{[A-Z]{2}\}))\s*(?=\{)"
)
_LETTER_UNITS = {"m": "meters", "g": "grams", "s": "seconds", "h": "hours", "L": "liters"}
_LETTER_UNITS |= {"N": "newtons", "J": "joules", "W": "watts", "V": "volts"}
_END = "(?![a-zA-Z])"
# As sympy prints them, in replies that ran code or pretend to have.
_FROM_SYMPY = [
    (r"(?:(?<=[-+*\d])|(?<=[-+] ))I\b|\bI(?= ?[-+*/])", "i"),
    (r"(?<=[\w)]\*)E\b|\bE(?=\*\*[\w(])", "e"),
    (r"\boo\b", r"\\infty "),
    (r"\ba(sin|cos|tan)\(", r"arc\1("),
    (r"\b(?:Rational|Fraction)\((-?\d+), ?(\d+)\)", r"\\frac{\1}{\2}"),
    (r"\bInterval\(([^,]+,[^,]+)\)", r"[\1]"),
    (r"\bInterval\.Lopen\(([^,]+,[^,]+)\)", r"(\1]"),
    (r"\bInterval\.Ropen\(([^,]+,[^,]+)\)", r"[\1)"),
    (r"\bInterval\.open", ""),
    (r"\], ?\[(?=.*\]\]\)$)", r" \\cr "),
    (r",(?=.*\]\]\)$)", "&"),
    (r"^Matrix\(\[\[(.*)\]\]\)$", r"\\begin{pmatrix}\1\\end{pmatrix}"),
    (r"^\(?(-?[\d.]+ ?[-+] ?[\d.]+)j\)?$", r"\1i"),
]
_BEFORE_UNWRAPPING = [
    (r"(?<!\\)\\\\(?:\[\d\w*\])?", r" \\cr "),
    (r"\\[hv]?phantom\s*(?:\{[^{}]*\}|\S)|\\(?:color|hspace)\{[^{}]*\}", ""),
    (r"(?<=\d)(?:,\\!\s*|\{,\}\s*|\\,\s*|\\ | )(?=\d{3}(?![\d/]))", ""),
    (r"\\[,;: ]|\\q?quad" + _END, " "),
    (rf"\\!|\\(?:left|right){_END}\.?|\\(?:[bB]igg?[lr]?|displaystyle|textstyle|rm|bf){_END}", ""),
    (r"\\[()\[\]]|(?<!\\)\$", ""),
    (r"(?<=[\w)])\*\*(?=[\w(])", "^"),
    (r"\*\*|`|\\(?:[lL]arge|LARGE|[hH]uge|small|therefore)" + _END, ""),
    (r"\\(?:begin|end)\{(?:aligned|align\*?|equation\*?)\}|&(?= ?=)", ""),
    (r"\\frac\{\\text\{ ?([a-z ]+)\}\}\{\\text\{([a-z ]+)\}(\^2)?\}", r" \1/\2\3"),
]
_AFTER_UNWRAPPING = [
    (r"\s+", " "),
    (r"\\(?:[dtcs]|nice)(frac|binom)", r"\\\1"),
    (r"\{([^{}]+)\\over(?![a-z])([^{}]+)\}", r"\\frac{\1}{\2}"),
    (r"\{([^{}]+)\\choose([^{}]+)\}", r"\\binom{\1}{\2}"),
    (rf"\\leq?(?:slant)?{_END}|<=|\\not>", "≤"),
    (rf"\\geq?(?:slant)?{_END}|>=|\\not<", "≥"),
    (rf"\\neq?{_END}|\\not\s*=|(?<=\s)!=", "≠"),
    (r"\\lt" + _END, "<"),
    (r"\\gt" + _END, ">"),
    (r"\\approx" + _END, "≈"),
    (r"\((?:approximately|about|≈) ?([^()]*)\)", r"≈\1"),
    (r"^.*(?:\\(?:Rightarrow|implies|Longrightarrow)|[⇒⟹])", ""),
    (r"\\equiv|≡", "="),
    (r"\(? ?(?:\\[pb]?|\b)mod ?\{?(\d+)\}? ?\)?", r" mod \1"),
    (r"(?<=\d) ?-(?=[a-z]{3,}ed\b|gon\b|digit\b)", " "),
    (r"\\times|\\ast|\*", r"\\cdot "),
    (r"\\div" + _END, "/"),
    (r"\\[lr]?vert|\\mid" + _END, "|"),
    (r"\\langle", "("),
    (r"\\rangle", ")"),
    (r"\\lbrace", r"\\{"),
    (r"\\rbrace", r"\\}"),
    (r"\\varnothing", r"\\emptyset"),
    (r"\\backslash", r"\\setminus"),
    (r"\\[lc]?dots[bcm]?", "..."),
    (r"\\%", "%"),
    (r"\^\s*(?:\{\s*\\circ\s*\}|\\circ)|\\(?:text)?degree" + _END, "°"),
    (r"(?<=\d)\^(?:\{\s*(st|nd|rd|th)\s*\}|\s*(st|nd|rd|th)\b)", r"\1\2"),
    (r"(?<![\\a-zA-Z])(?:[iI]nfinity|inf)" + _END, r"\\infty "),
    (rf"(?<![\\a-zA-Z])(sqrt|pi|{FUNCTIONS}){_END}", r"\\\1 "),
    (r"(?<=[)\]])\s*U\s*(?=[(\[])", r"\\cup "),
    (r"\+/-", r"\\pm "),
    (r"(?<![\d.^_/])(\d+)(?: | and )(\d+)/(\d+)", r"\1\\frac{\2}{\3}"),
    (r"(?<=\d)(?:e(?![-+]1\b)|E(?=[-+])|(?<=\.\d)E)([-+]?\d+)(?![\d_])", r"\\cdot 10^{\1}"),
    (r"(?<=\d) x (?=\d)", r"\\cdot "),
    (" +", " "),
]
_TAKES_ARGUMENTS = re.compile(
    rf"\\(?:frac|binom|sqrt(?: ?\[[^\]]*\])?|overline|bar|dot){_END}|\\sqrt\[[^\]]*\]|[\^_]"
)
_GROUP = re.compile(r"\{(?:\{|[^,]*\Z)")  # With a comma, the braces are a set's, typed without backslashes.
_ONE_TOKEN = re.compile(r"\\[a-zA-Z]+|\w")
_NUMBER_OR_TOKEN = re.compile(r"-?(?:\d+(?:\.\d+)?|\\[a-zA-Z]+|\w)")
_LAYOUT_SPACE = re.compile(r"(?<!\d) | (?!\d)")


def tidy(text: str) -> str:
    """`text` as plain LaTeX: no fonts, spacing or delimiters, and every argument in braces."""
    text = _rewrite(_from_unicode(text), _FROM_SYMPY + _BEFORE_UNWRAPPING)
    text = _brace_arguments(_rewrite(_unwrap(text), _AFTER_UNWRAPPING)).strip()
    if not text.endswith("..."):
        text = text.rstrip(".,; ")
    while _GROUP.match(text) and group_end(text, 0) == len(text):
        text = text[1:-1].strip()
    return text


def squeeze(text: str) -> str:
    """Tidy text without its spaces, except one that parts two numbers."""
    return _LAYOUT_SPACE.sub("", text)


def _rewrite(text: str, rules: list[tuple[str, str]]) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def _from_unicode(text: str) -> str:
    if not text.isascii():
        text = _SUPERSCRIPT.sub(r"^{\g<0>}", _SUBSCRIPT.sub(r"_{\g<0>}", _VULGAR.sub(r" \g<0>", text)))
        text = unicodedata.normalize("NFKC", text.translate(_GLYPHS))
    return text.translate(_GLYPHS)


def _unwrap(text: str) -> str:
    """Drop font commands. A lone unit letter is spelled out, so that it stays apart from a variable."""
    while mark := _WRAPPER.search(text):
        end = group_end(text, mark.end()) or len(text) + 1
        before, inside = text[: mark.start()], text[mark.end() + 1 : end - 1]
        if re.search(r"(?:[\d}]|\\pi)\s*$", before[-20:]):
            inside = _LETTER_UNITS.get(inside.strip(), inside)
        text = f"{before} {inside} {text[end:]}"
    return text


def _brace_arguments(text: str) -> str:
    """Brace each argument, as in \\frac12, x^2 and \\sqrt(3). Inner commands go first, from the right."""
    for mark in reversed(list(_TAKES_ARGUMENTS.finditer(text))):
        two = mark[0] in (r"\frac", r"\binom")
        one_digit = two or mark[0] == r"\dot" or text[: mark.end()].replace(" ", "").endswith("log_")
        head, rest = text[: mark.end()], text[mark.end() :]
        if mark[0] in "^_":
            head = text[: mark.start()].rstrip() + mark[0]
        for _ in range(1 + two):
            argument, rest = _next_argument(rest.lstrip(), _ONE_TOKEN if one_digit else _NUMBER_OR_TOKEN)
            head += f"{{{argument.strip()}}}"
        text = head + rest
    return text


def _next_argument(text: str, token: re.Pattern[str]) -> tuple[str, str]:
    """The argument that `text` starts with, and what follows it."""
    if text.startswith(("{", "(")) and (end := group_end(text, 0)):
        return text[1 : end - 1], text[end:]
    end = found.end() if (found := token.match(text)) else 0
    while text.startswith("\\") and text.startswith("{", end) and text[:end] != r"\pi":
        if (closed := group_end(text, end)) is None:
            break
        end = closed
    return text[:end], text[end:]
