"""Seeded answers of many shapes: each equals a respelling of itself, and nothing one edit away."""

import random
import re

import pytest

from dope_bench import Verdict, judge_math

SHAPES = [
    "A", "A.B", r"\frac{A}{B}", r"A\sqrt{B}", r"\frac{A\pi}{B}", r"A\times10^{-B}", r"A.\overline{B}", "A+Bi",
    "Ax^2-Bx+C", "(A,B,C)", "A,B,C", r"[A,\infty)", r"x\le A", "Ax+By=C", r"A\%", r"A^\circ", r"A\text{ cm}",
    r"A\pm\sqrt{B}", r"\begin{pmatrix}A\\B\end{pmatrix}", r"\frac{1}{A^{B}}",
]  # fmt: skip
DIFFERENT = Verdict(correct=False, answered=True)


def answers(shape):
    generator = random.Random(shape)
    for _ in range(8):
        numbers = dict(zip("ABC", generator.sample(range(12, 99), 3), strict=True))
        yield generator, shape.translate({ord(letter): str(number) for letter, number in numbers.items()})


def verdict(answer, gold):
    return judge_math(rf"\boxed{{{answer}}}", gold)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_leading_zero_keeps_equality(shape):
    for _, gold in answers(shape):
        assert verdict(re.sub(r"\d", r"0\g<0>", gold, count=1), gold).correct, gold


@pytest.mark.parametrize("shape", SHAPES)
def test_a_changed_digit_breaks_equality(shape):
    for generator, gold in answers(shape):
        place = generator.choice([digit.start() for digit in re.finditer(r"\d", gold)])
        changed = gold[:place] + generator.choice("123456789".replace(gold[place], "")) + gold[place + 1 :]
        assert verdict(changed, gold) == DIFFERENT, (changed, gold)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_changed_sign_breaks_equality(shape):
    for _, gold in answers(shape):
        assert verdict(re.sub(r"\d", r"-\g<0>", gold, count=1), gold) == DIFFERENT, gold


@pytest.mark.parametrize("size", [2, 3, 4])
def test_order_matters_in_a_tuple_but_not_in_a_set(size):
    generator = random.Random(size)
    for _ in range(20):
        items = [
            generator.choice(["{}", r"\frac{{{}}}{{7}}", r"{}\pi"]).format(n) for n in range(1, size + 1)
        ]
        generator.shuffle(items)
        first, second = ", ".join(items), ", ".join(items[1:] + items[:1])
        assert verdict(f"({first})", f"({second})") == DIFFERENT
        assert verdict(rf"\{{{first}\}}", rf"\{{{second}\}}").correct
