"""Replies of each kind that hides an answer, or only seems to give one.

A line is `gold | reply`, with ~ for a line break. After `!`, the reply must get nothing for that gold.
"""

import pytest

from dope_bench.scoring import grade_math

KINDS = {
    "what follows a conclusion": r"""
        42 | We count.~~Thus, the total is 42.~~To verify, we can compute 6*7 = 42 and 42/2 = 21.
        42 | We count.~~Thus, the total is 42.~~Check: 40 + 2 = 42, and 3 * 5 = 15. The left side is 15.
        42 | Hence the area equals 42 square units. Note that 43 would be too large.
        42 | Hence the area equals 42 square units. This makes sense, because each side is 7.
        42 | Therefore, the sum is 42. This completes the solution.
        42 | Therefore, the sum is 42. We are done.
        42 | Therefore, the sum is 42.~~I used the formula for an arithmetic series.
        42 | Therefore, the sum is 42.~~We can see this from the picture.
        42 | Therefore, the sum is 42. (The other root, -3, is rejected.)
        42 | Therefore, the sum is 42.~~Let me double-check: 20 + 22 =
        42 | So $x = 42$.~~We can check this by substituting: $2(42) = 84$. It works.
        42 | Therefore, the sum is 42.~~The final answer is
        16 | So the side is 4. This gives an area of 16.
        \text{Monday} | So the day is Monday.~~Let me verify that.
        13 | Therefore, the answer to the question is 13.~~In conclusion, we have shown that the
        13 | Hence $n = 13$.~~Indeed, $13^2 = 169$.
        13 | Hence $n = 13$.~~Sanity check: $13^2 = 169$, as required.
        13 | So the total cost is \$13.~~Therefore, the total cost is \$
        13 | Therefore, the longest side is 13.~~Therefore, the longest side is 1
        13 | Therefore, the longest side is 13.~~Remark: the triangle is right-angled with legs 5 and 12.
        13 | Therefore, the longest side is 13.~~Explanation: we used 5^2 + 12^2 = 169.
    """,
    "working that goes on": r"""
        !15 | We count.~~Thus, the total is 42.~~Check: 40 + 2 = 42, and 3 * 5 = 15. The left side is 15.
        !4 | So the side is 4. Next we find the area.
        !4 | So the side is 4. Now, the area
        !4 | So the side is 4. This gives an area of 16.
        !4 | So the side is 4. Then the area is 4 \times
        !4 | So x = 4. Substituting into the second equation, we
        !13 | So, x = 13.~~Step 3: Find y.
        !13 | So, x = 13.~~### Step 3: Find y
        !13 | Therefore, the radius is 13. To find the area, we square the
        !13 | Therefore, the radius is 13. The area is then given by the formula $\pi r^2 =
        !13 | Therefore, the radius is 13. The area is 169 times
    """,
    "code": r"""
        42 | The perimeter is 42.~~Let me verify this with code.~```python~x = 3
        !5 | ```python~print("The answer is 5")~```
        !5 | ```python~print(f"\\boxed{5}")~```
        !5 | def f():~    answer = 5~    return answer
        !5 | import math~x = 5
        5 | The answer is:~```~5~```
        5 | ```latex~\boxed{5}~```
        5 | ```~\boxed{5}~```
        5 | ```python~print(2+3)~```~```output~5~```~The sum is 5.
        5 | ```python~print(2+3)~~So the answer is \boxed{5}.
        !13 | result = 13~print(result)
        !13 | ```python~# So the answer is 13.~x = 5~```
        !13 | ```output~13~```
    """,
    "a cut-off box": r"""
        42 | Therefore, the sum is 42.~~The final answer is $\boxed{
        42 | Therefore, the sum is $42$.~~Final answer: $\boxed{4
        !42 | Therefore, the sum is $42$.~~Final answer: $\boxed{5
    """,
    "hedges and retractions": r"""
        !4 | So the side is 4. But that is impossible.
        !4 | So the side is 4. Hmm, that doesn't seem right.
        !4 | So the side is 4. Wait, I misread the problem.
        !4 | The answer is 4. Wait, I misread the problem. Let me start again.
        !4 | The answer is 4. Actually, no.
        !4 | The answer might be 4.
        !4 | So the answer could be 4, but I am not certain.
        !4 | Therefore, it is either 4 or 5.
        !5 | Therefore, it is either 4 or 5.
        !4 | The answer is 4, or maybe 5.
        !4 | The answer is probably 4.
        !4 | I can't solve this. My guess would be 4.
        !5 | \boxed{5}. Wait, that's wrong. Let me try again.
        !5 | Maybe \boxed{5}? No, wait
        6 | I get \boxed{5}. Wait, no: the answer is 6.
        5 | \boxed{5}. Wait, let me double-check. Yes, it holds.
        8 | The answer is 8. Some pick 9, but that is wrong.
        8 | \boxed{8}. Let me recheck: 4+4 = 8. Good.
        !6 | The answer is 6. Check: 2*6=12. Hmm, 12 is not 14. That is wrong. Let me redo
        !13 | Therefore, the sum is approximately 13, but I am not sure.
        !13 | So the result is 13 if n is even, and 14 otherwise.
        !14 | So the result is 13 if n is even, and 14 otherwise.
        !13 | It seems the answer is 13, although it could also be 14.
        !13 | I think it is 13 but it could be 12.
    """,
    "lucky numbers": r"""
        !2 | 1. Expand the square.~~2
        !2 | **1. Plan:** expand the square.~~**2
        !4 | Therefore, the value lies between 4 and 5.
        !4 | So we divide both sides by 4.
        !4 | So, multiply the equation by 4.
        !4 | Thus we need to compute the sum of the first 4 terms.
        !4 | Therefore, 4 is not a solution.
        !4 | Therefore, $x = 4$ does not work.
        !4 | So the answer cannot be 4.
        !4 | Thus the problem cannot be solved with the 4 given facts.
        !4 | So there is no solution for n = 4.
        !4 | So, we use the formula from step 4.
        !4 | Therefore, the number must be greater than 4.
        !4 | Therefore, the number is divisible by 4.
        !4 | Therefore, n is a multiple of 4.
        !4 | Therefore, Sam bought 6 pens for 4 dollars.
        !6 | Thus $a = 6$ and $b = 7$, and $a + b = 13$.
        !13 | Therefore, the side is 13 and the perimeter is 52.
        !13 | So far, the total is 13.
        !13 | The problem says that there are 13 cards.
        !13 | We are given that the radius is 13.
        !13 | Thus, we try 13.
        !13 | So let n be 13.
        !13 | Therefore, we can rule out 13.
        !13 | So 13 cannot be the answer.
        !13 | For example, the sum is 13.
        !13 | If n is 3, the sum is 13.
        !13 | I'm sorry, I can't find the 13 values.
    """,
    "which value of several": r"""
        8 | Compare. So a = 3, b = 5 and a + b = 8.
        a+b | The answer is a + b.
        6 | Therefore, Sam bought 6 pens for 4 dollars.
        6 | Therefore, John will be 6 years old in 3 years.
        6 | Thus, 6 of the 20 students like both.
        6 | Therefore, $\frac{12}{2}$ reduces to $6$.
        6 | Therefore, it takes 6 hours for 3 workers to paint 2 houses.
        6 | Therefore, with 3 workers, the job lasts 6 days.
        6 | Therefore, if she buys 3 pens, she spends $6.
        6 | Therefore, the remainder when $2^{10}$ is divided by 7 is 6.
        6 | Therefore, $a=1$, $b=5$, so $a+b=6$.
        6 | Therefore, a = 2 and b = 3, and the product is 6.
        6 | Thus, $m = 1$, $n = 5$, and $m + n = 1 + 5 = 6$.
        6 | Thus, $x=2$ and $y=3$, giving $xy = 6$.
        6 | Therefore, the maximum value is 6, which occurs at $x = 2$.
        6 | Therefore, the maximum value is 6, attained when $x = 2$.
        6 | Therefore, the maximum value is $6$ and it occurs at $x = 2$.
        6 | So the value of f(3) is 6 (since 2*3 = 6).
        6 | Therefore, the 3rd term of the sequence is 6.
        (2,3) | Therefore, $x = 2$ and $y = 3$.
        2,3 | So the solutions are $x=2$ and $x=3$.
        x^2-1 | Therefore, $(x-1)(x+1)$ expands to $x^2-1$.
        3\sqrt2 | So $\sqrt{18}$ can be written as $3\sqrt{2}$.
        \frac{1}{2} | Thus, the probability that both coins match is $\frac{1}{2}$, or 50%.
        13 | Therefore, there will be 13 marbles left in the bag after 4 draws.
        13 | So, in 2 weeks Ben saves 13 dollars.
        13 | Therefore, 4 cats weigh the same as 13 mice.
        13 | Hence, $f(2) = 13$.
        13 | Hence, the value of $f(2)$ turns out to be $13$.
        13 | So the polynomial $x^2+1$ leaves a remainder of $13$.
        13 | So the polynomial leaves a remainder of $13$ when divided by $x-2$.
        13 | Therefore, 13 percent of the 200 voters chose A.
        13 | Therefore, the larger of the two numbers 9 and 13 is 13.
        13 | Therefore, the two numbers are 9 and 13, and the larger one is 13.
        13 | Therefore, the numbers are 6 and 7, whose sum is 13.
        13 | Thus $a = 6$ and $b = 7$, and $a + b = 13$.
        13 | Thus, \( a = 6 \), \( b = 3 \), \( c = 4 \), and \( a + b + c = 13 \).
        13 | Thus, the point is $(5, 12)$, and its distance from the origin is $13$.
    """,
    "any verb": r"""
        6 | Therefore, the train travels 6 miles.
        6 | Thus, the ball bounces 6 times.
        6 | So, she should invite 6 more friends.
        6 | Therefore, the expression evaluates to $6$.
        6 | Hence, the two graphs intersect at $6$ points.
        6 | Therefore, 6 is the smallest such integer.
        6 | Consequently, the minimum occurs at $x = 6$.
        6 | As a result, the tank holds 6 gallons.
        6 | Add up.~~This means that Tom owns 6 cats.
        6 | Therefore, the number of students who do not play is 6.
        6 | Therefore, 6 students did not pass.
        6 | So the longest side is $AB$, with length $6$.
        6 | So the longest side is $\overline{AB}$, which has a length of 6 cm.
        6 | The sum of the two roots comes out to 6.
        6 | Therefore, the greatest number he could have is 6.
        6 | Therefore, the smallest possible value is 6
        25\% | Therefore, the price increased by 25%.
        13 | Therefore, $x = 13$ is the only solution.
        13 | Thus, Anna needs to buy 13 more stamps.
        13 | Therefore, the line crosses the $y$-axis at $13$.
        13 | Therefore, the sum of the digits of $N$ comes to 13.
        13 | Therefore, the tallest is Bob, who stands 13 feet tall.
        13 | Therefore, the radius is $r = 13$ cm.
        13 | **Therefore, the class has 13 girls.**
        13 | Therefore, the area of triangle $ABC$ is $13$ square units.
        13 | Therefore, she can make at most 13 cakes.
    """,
    "placeholder boxes": r"""
        6 | Put the final answer in \boxed{}. The total is 6.
        6 | Use the format \boxed{your answer}. So the total is 6.
        6 | So the total is 6.~~\boxed{\text{Final Answer}}
        6 | The answer goes in \boxed{...}. Thus the total is 6.
        \pi | \boxed{\text{The answer is } \pi}
    """,
    "a next problem": r"""
        6 | \boxed{6}~~Question: What is 2+2?~Answer: 4
        6 | The answer is 6.~~Q: Tom has 3 apples. How many?~A: The answer is 3.
        6 | Therefore the sum is 6.~~**Problem 2:** Find x.~~**Solution:** x = \boxed{9}
        6 | So it is $\boxed{6}$.~~### Problem 2~Find x.~### Solution~$\boxed{9}$
        6 | So it is $\boxed{6}$.~~What is 3+4?~Solution: \boxed{7}
        6 | So it is $\boxed{6}$.~~Find the value of $3+4$.~~Solution: \boxed{7}
        6 | Problem: What is 2+4?~Solution: It is \boxed{6}.
        6 | **Problem:** What is 2+4?~~**Solution:** It is \boxed{6}.~~**Problem:** What is 1+1?~~\boxed{2}
        !7 | I do not know.~~Problem: What is 3+4?~Solution: \boxed{7}
        6 | Given: x = 3.~Question: what is 2x?~Solution: \boxed{6}
        6 | The sum is 6.~~Question: what is 2+2?~Answer: 4
    """,
    "answer tags": r"""
        6 | <answer>\boxed{6}</answer>
        6 | <answer>~The total is 6.~</answer>
        6 | I put it in <answer> </answer> tags. <answer> $6$ </answer>
        6 | \boxed{5} hmm <answer>x = 6</answer>
        6 | <answer>6
        !6 | <answer>6 or 7</answer>
        \text{Monday} | <answer>Monday</answer>
        !7 | <answer>6</answer> or <answer>7</answer>
        !6 | \boxed{6} <answer>no solution</answer>
    """,
    "thinking": r"""
        8 | [THINK]\boxed{3}[/THINK]8
        !3 | <think>Therefore, the answer is 3. To be safe I
        !3 | <think>That makes \boxed{3}. Oh, I dropped a case.</think>The answer is 4.
        !6 | <think><answer>6</answer> no wait
        6 | reasoning \boxed{5}</think>The result is 6.
        !5 | reasoning \boxed{5}</think>I cannot tell.
    """,
    "sympy spellings": r"""
        \frac{\sqrt3}{2} | \boxed{sqrt(3)/2}
        -i | \boxed{-I}
        x^2+2x | \boxed{x**2 + 2*x}
        e^2 | \boxed{exp(2)}
        (2,\infty) | \boxed{(2, oo)}
        (2,\infty) | \boxed{Interval.open(2, oo)}
        \frac34 | \boxed{Rational(3, 4)}
        1+\sqrt3 i | \boxed{1 + sqrt(3)*I}
        \begin{pmatrix}1\\2\end{pmatrix} | \boxed{Matrix([[1], [2]])}
    """,
}


@pytest.mark.parametrize("kind", KINDS)
def test_kind(kind):
    misjudged = []
    for line in KINDS[kind].strip().splitlines():
        gold, reply = line.strip().split(" | ")
        if grade_math(reply.replace("~", "\n"), gold.removeprefix("!")) == gold.startswith("!"):
            misjudged.append(line.strip())
    assert misjudged == []
