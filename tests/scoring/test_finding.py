"""Where a reply's answer is, and when it has none."""

import pytest

from dope_bench import Verdict, grade_math, judge_math
from dope_bench.errors import DopeError

RIGHT = [
    (r"First \boxed{3}, but that was a slip: \boxed{8}", "8"),
    (r"$\boxed{\frac{\sqrt{2}}{2}}$ after 5 steps", r"\frac1{\sqrt2}"),
    (r"\boxed{\boxed{8}}", "8"),
    (r"\boxed{\text{so } \boxed{8}}", "8"),
    (r"Hence $\boxed 8$.", "8"),
    (r"Hence \boxed 8 is the number.", "8"),
    (r"Hence $\boxed\frac12$.", "0.5"),
    (r"\fbox{8}", "8"),
    (r"\boxed {8}. The answer is 9.", "8"),
    (r"\boxed{8}. Put the result in \boxed{}.", "8"),
    (r"So $\boxed{\frac{1}{8}$. Done.", "1/8"),
    (r"It is \boxed{18}. It is \boxed{18}. It is \boxed{1", "18"),
    (r"$x=\boxed{2}$ or $x=\boxed{-3}$.", "-3,2"),
    (r"$\boxed{\frac12}$, or $\boxed{0.5}$.", "1/2"),
    ("The answer is 8", "8"),
    ("The answer is -8.", "-8"),
    ("The answer is - 8.", "-8"),
    ("The answer is: $8$. We used 3 lemmas.", "8"),
    ("So the answer is **8** apples, as 4 + 4 shows.", "8"),
    ("**Final Answer:** 8", "8"),
    ("**Final Answer: 8**", "8"),
    ("**Answer**: \\(8\\)\n\nThis took 2 steps.", "8"),
    ("### Final Answer\n\n8", "8"),
    ("The final answer is:\n\\[\n\\frac{1}{8}\n\\]", "0.125"),
    ("The answer is 3. No, wait. The answer is 8.", "8"),
    ("The answer is 8. The answer is correct.", "8"),
    ("The answer is 8. If the answer is 9, we erred.", "8"),
    ("The answer is 18. " * 30 + "The answer is 1", "18"),
    ("The answer is 8, since 2 * 4 = 8.", "8"),
    ("The answer is 8 because 9 is too large.", "8"),
    ("The answer is eight.", "8"),
    ("The answer is 8 paths.", "8"),
    ("The answer is 8 more tickets.", "8"),
    ("The answer is $1,200.", "1200"),
    ("The answer is $\\$1.50$.", "1.5"),
    ("The answer is 2 1/4 cups.", "9/4"),
    ("The answer is 12.5%.", r"12.5\%"),
    ("The answer is 3 million.", "3000000"),
    ("The answer is 2 and -5.", "-5, 2"),
    ("The answers are $2$ and $-5$.", "-5, 2"),
    ("The answer is (3, -1).", "(3,-1)"),
    ("The answer is 2x + 1.", "1+2x"),
    ("The answer is 2*sqrt(3).", r"\sqrt{12}"),
    (r"The answer is \frac{3}{4}.", "0.75"),
    ("The answer is 5 - 2i", "5-2i"),
    ("The answer is 4:15 p.m.", r"\text{4:15 p.m.}"),
    ("The answer is (C).", r"\text{(C)}"),
    ("The answer is A.", r"\text{(A)}"),
    ("The answer is **Tuesday**.", r"\text{Tuesday}"),
    (r"The answer is $\text{odd}$.", r"\text{odd}"),
    ("The answer is April 9.", r"\text{April 9}"),
    ("The answer is 8<|im_end|>", "8"),
    ("Answer: There are 8 ways.", "8"),
    ("She has 3 + 5 left.\n#### 8", "8"),
    ("#### 1,200\n", "1200"),
    ("答案是 8。", "8"),
    ("8", "8"),
    ("$\\frac{1}{8}$", "0.125"),
    ("We add them. Therefore, there are 8 ways to seat 3 people.", "8"),
    ("We add them. The chance that 2 are red is 1/8.", r"\frac18"),
    ("We add them. The maximum is 8 when x is 3.", "8"),
    ("We add them. So x = 8.", "8"),
    ("We list them. Adding these gives 8.", "8"),
    ("We list them. So there are eight ways.", "8"),
    ("We add them.\n\nThe total is:\n\\[\n8\n\\]", "8"),
    ("We add them.\n\n**Conclusion:**\n\n8\n", "8"),
    ("We add them.\n\n**Final Answer:**\n  - The total is 8.", "8"),
    ("We add them. The total is 8 (2 * 4).", "8"),
    ("We add them. Thus the sum is $3+5=8.$", "8"),
    ("We add them. Thus the area is\n\\[ 2 \\cdot 4 = 8. \\]", "8"),
    ("We add them. Hence 8 students passed.", "8"),
    ("We add them. The pen costs $8 and that is all.", "8"),
    ("We add them.\n\nAll 3 boys get **8** sweets.\n\nI hope this helps!", "8"),
    ("We add them. Finally, *p + q = 3 + 5 = **8***.", "8"),
    ("We add them. The number of primes that are not odd is 1.", "1"),
    ("We add them:\n\\[ 3 + 5 = 8 \\]", "8"),
    ("Steps:\n1. The side is 4.\n2. The area is 8.", "8"),
    pytest.param("So x = 8. " * 40, "8", id="a repeated conclusion"),
    ("We compare f(-x). So the function is even.", r"\text{even}"),
]
WRONG = [
    (r"\boxed{8} was a slip: \boxed{3}", "8"),
    (r"The answer is 8, so \boxed{9}", "8"),
    (r"$\boxed{3}$ or $\boxed{8}$", "8"),
    ("The answer is 8 or 9.", "8"),
    ("The answer is 8 1/2.", "8"),
    ("The answer is 8.5.", "8"),
    ("The answer is 8!", "8"),
    ("The answer is 8 + x.", "8"),
    ("The answer is $8$ $\\pi$.", "8"),
    ("The answer is 8 pi.", "8"),
    ("The answer is 8 thousand.", "8"),
    ("The answer is negative 8.", "8"),
    ("The answer is 8,000.", "8"),
    (r"The answer is 8\sqrt(2).", "8"),
    ("The answer is 8 meters.", r"8\text{ cm}"),
    ("The curve is 2x + y - 1 = 0.", "0"),
    ("We add them. The maximum is 9 when x is 8.", "8"),
    ("We add them. The roots are **3** and **8**.", "8"),
]
UNANSWERED = [
    "oble\ufffd\ufffd",
    "",
    r"\boxed{}",
    r"\boxed{\phantom{8}}",
    r"\boxed{x = \dots}",
    r"So we get \boxed{8",
    r"So we get \boxed{\frac{8}{",
    r"I had \boxed{8}, but really it is \boxed{9",
    "The answer is",
    "The answer is not 8.",
    "The answer is less than 8.",
    "The answer is 8 or more.",
    "The answer is 8 squared.",
    "The answer is 8 more than that.",
    "The answer is 8 +",
    r"The answer is $8\sqrt{",
    r"The answer is \(8",
    "Maybe the answer is 8?",
    "We add them. The sum is 8",
    "We add them. The sum is 8 and then we",
    "We add them. The sum is 8, so the next step",
    "The sum is 8 and then we",
    "We add them. Now multiply both sides by 8.",
    "We add them. Let x = 8.",
    "We add them. Substituting x = 8.",
    "We add them. We need to see whether the sum is 8.",
    "We add them. The sum is not 8.",
    "We add them. The sum is at least 8.",
    "We add them. This holds for 8 of the cases.",
    "We add them. The sum is 8...",
    "We add them:\n\\[ 3 + 5 = 8 \\]\nNext we",
    "Steps:\n1. The side is 4.\n2. The area is 8.\n3. Double the",
    "Given:\n- The side is 4.\n- The area is 8.",
    "We add them.\n\n#### 8. Check the result\nNow we",
    "#### Step 8\nWe go on",
    "We count.\n6\n7\n8",
    "8 " * 500,
    "Now add 8. " * 40,
    "".join(f"Then the term is {n}. " for n in range(9)),
    "".join(f"The answer is {n}. " for n in range(9)),
    "the sum is 8 and " * 50 + "the sum is 8.",
]


@pytest.mark.parametrize(("reply", "gold"), RIGHT)
def test_the_answer_is_found(reply, gold):
    assert judge_math(reply, gold) == Verdict(correct=True, answered=True)


@pytest.mark.parametrize(("reply", "gold"), WRONG)
def test_a_fragment_of_another_answer_is_wrong(reply, gold):
    assert judge_math(reply, gold) == Verdict(correct=False, answered=True)


@pytest.mark.parametrize("reply", UNANSWERED, ids=lambda reply: reply[:60])
def test_a_stray_number_is_no_answer(reply):
    assert judge_math(reply, "8") == Verdict(correct=False, answered=False)


@pytest.mark.parametrize(("reply", "gold"), [("8", None), ("8", " "), ("8", 8), (None, "8"), (["8"], "8")])
def test_arguments_of_the_wrong_kind_are_refused(reply, gold):
    with pytest.raises(DopeError):
        grade_math(reply, gold)
