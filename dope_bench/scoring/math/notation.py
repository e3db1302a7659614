"""LaTeX groups and boxes, and one spelling for the many ways of typing the same mathematics."""

import re
import unicodedata
from dataclasses import dataclass

BOX = re.compile(r"(?:\\(?:boxed|fbox|framebox)(?![a-zA-Z])|(?<![a-zA-Z\\])boxed(?=\{)|\x08oxed)\s*")
_BRACE = re.compile(r"\\.|[{}()]", re.S)
_UNBRACED = re.compile(r"(?:\\[^\])\n]|[^$\\\n.]|\.(?=\d))*")
_BLANK = re.compile(
    r"\\[hv]?phantom\s*\{[^{}]*\}|\\(?:text|q?quad|underline|[lc]?dots)\b|\\[ ,;:!]|[\s{}~_?.$]"
)
_JOINS_BOXES = re.compile(r"(?:[-\s$*{}~,]|\\[()\[\],; ]|\\q?quad|\\text|\band\b|\bor\b|[a-z](?:_\w)? ?=)*")
_MINUS = re.compile(r"(?:[=,] *|\\[(\[] *|(?<!\S)\$+)- ?\Z")  # a sign, not a subtraction or a list's dash
_PLACEHOLDER = re.compile(
    r"(?!.*(?:\d|\bno\b)).*(?:\binsert|(?<![a-z])(?:answer|result|value|here)\W*$)", re.I
)


@dataclass(frozen=True)
class Box:
    """A box's content and its span in the text. `closed` is false when the text ends inside it."""

    content: str
    start: int
    end: int
    closed: bool = True

    @property
    def blank(self) -> bool:
        """Whether the box is a gap to fill in, not an answer."""
        return not _BLANK.sub("", self.content)

    @property
    def placeholder(self) -> bool:
        """Whether the box is blank, or only says what is to go in it."""
        return self.blank or bool(_PLACEHOLDER.match(self.content[:200]))


def group_end(text: str, start: int) -> int | None:
    """The index after the brace or parenthesis that closes the one at `start`, or None if none does."""
    depth, pair = 0, "()" if text.startswith("(", start) else "{}"
    for mark in _BRACE.finditer(text, start):
        depth += (mark[0] == pair[0]) - (mark[0] == pair[1])
        if depth == 0:
            return mark.end()
    return None


def find_boxes(text: str) -> list[Box]:
    """The outermost boxes of `text` in linear time. One that is never closed ends where the next starts."""
    closers = _closers(text)
    marks = list(BOX.finditer(text))
    boxes: list[Box] = []
    for index, mark in enumerate(marks):
        if boxes and mark.start() < boxes[-1].end:
            continue
        limit = marks[index + 1].start() if index + 1 < len(marks) else len(text)
        boxes.append(_read_box(text, mark, closers.get(mark.end()), limit))
    return boxes


def final_box(boxes: list[Box], text: str) -> str:
    """The last box, listed with those that only a comma, "and" or "or" parts from it."""
    parts = [_value(boxes[-1], text)]
    for box, later in zip(boxes[-2::-1], boxes[::-1], strict=False):
        gap = text[box.end : later.start]
        if len(gap) > 60 or not _JOINS_BOXES.fullmatch(gap) or not re.search(r"(?<!\\),|and|or", gap):
            break
        parts[:0] = [_value(box, text), " or " if "or" in gap else ", "]
    return "".join(parts)


def _value(box: Box, text: str) -> str:
    """A box's content, or that of the one box that ends it, with a sign that was left outside."""
    nested = find_boxes(box.content)[-1] if len(BOX.findall(box.content)) == 1 else None
    inside = nested.content if nested and nested.end == len(box.content) and not nested.blank else box.content
    negated = f"-({inside})" if re.search("[-+]", inside) else f"-{inside}"
    return negated if _MINUS.search(text[: box.start][-12:]) else inside


def _read_box(text: str, mark: re.Match[str], closer: int | None, limit: int) -> Box:
    start, inside = mark.span()
    if closer is not None:
        return Box(text[inside + 1 : closer].strip(), start, closer + 1)
    if text.startswith("{", inside):
        return Box(text[inside + 1 : limit].strip(), start, limit, closed=False)
    bare = _UNBRACED.match(text, inside, limit)
    assert bare is not None
    return Box(bare[0].strip(), start, bare.end(), closed=bool(bare[0]) or bare.end() < len(text))


def _closers(text: str) -> dict[int, int]:
    """The index of each opening brace that is closed, mapped to that of its closing brace."""
    pairs, pending = {}, []
    for mark in _BRACE.finditer(text):
        if mark[0] == "{":
            pending.append(mark.start())
        elif mark[0] == "}" and pending:
            pairs[pending.pop()] = mark.start()
    return pairs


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
    """`text` as plain LaTeX of the same value: no fonts, spacing or delimiters, and every argument braced."""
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
