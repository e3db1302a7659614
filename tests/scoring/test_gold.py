import pytest

from dope_bench import gold_answer, read_gold


@pytest.mark.parametrize(
    ("solution", "answer"),
    [
        (r"So $\boxed{\frac{1}{\sqrt{3}}}$.", r"\frac{1}{\sqrt{3}}"),
        (r"So $\boxed{\left\{ 1 \right.}$.", r"\left\{ 1 \right."),
        (r"So $x = \boxed 7$.", "7"),
        (r"So \fbox{7}.", "7"),
        (r"$\boxed{\dfrac{2}{5}}$. Another way gives $\boxed{\frac25}$.", r"\frac25"),
        (r"Fill in $x + \boxed{\phantom{0}}$ with $\boxed{7}$.", "7"),
        (r'$\boxed{7}$ [asy]label("$\boxed{1}$");[/asy]', "7"),
    ],
)
def test_the_box_is_the_gold(solution, answer):
    assert gold_answer(solution) == answer
    assert read_gold(solution).reason is None


@pytest.mark.parametrize(
    ("solution", "reason"),
    [
        ("It is 7.", "no box"),
        (r"$\boxed{}$", "empty"),
        (r"$\boxed{7$", "never closed"),
        (r"$\boxed{7}$ and $\boxed{-7}$", "different boxes"),
    ],
)
def test_an_unusable_solution_says_why(solution, reason):
    assert gold_answer(solution) is None
    assert reason in read_gold(solution).reason
