"""Replies of each kind that hides an answer, or only seems to give one.

A line is `gold | reply`, with ~ for a line break. After `!`, the reply must get nothing for that gold.
"""

import pytest

from dope_bench import grade_math

KINDS = {
    "doubled backslashes": r"""
        \frac{5}{12} | $\\boxed{\\frac{5}{12}}$
        !\frac{5}{13} | $\\boxed{\\frac{5}{12}}$
        2\sqrt3 | So the answer is \\(2\\sqrt{3}\\).
        (0,\infty) | \\[ \\boxed{\\left(0, \\infty\\right)} \\]
        \{1,2\} | $\\boxed{\\{2, 1\\}}$
        \begin{pmatrix}1\\x\end{pmatrix} | $\\boxed{\\begin{pmatrix}1\\x\\end{pmatrix}}$
        \begin{pmatrix}1\\\pi\end{pmatrix} | $\\boxed{\\begin{pmatrix}1\\\\\\pi\\end{pmatrix}}$
        \begin{pmatrix}1\\2\end{pmatrix} | $\\boxed{\\begin{pmatrix} 1 \\\\ 2 \\end{pmatrix}}$
        \begin{pmatrix}1\\ba\end{pmatrix} | $\boxed{\begin{pmatrix}1\\ab\end{pmatrix}}$
        !\begin{pmatrix}12\end{pmatrix} | $\\boxed{\\begin{pmatrix}1\\2\\end{pmatrix}}$
    """,
    "an equation and its solution": r"""
        9 | so $7w=63$ and $w=9$.
        9 | Thus \(w + w = 18\) and \(w = 9\).
        4 | Therefore, $2x + 1 = 9$, $2x = 8$ and $x = 4$.
        !63 | so $7w=63$ and $w=9$.
        !9 | so $w=2$ and $w=9$.
        !9 | so $7v=63$ and $w=9$.
        !9 | so $w_1=2$ and $w_2=9$.
    """,
    "a box around part of the value": r"""
        -42 | $c = -\boxed{42}$. The final answer is $-42$.
        !42 | $c = -\boxed{42}$. The final answer is $-42$.
        -42 | So $c = -\boxed{42}$.
        -x-1 | It is $-\boxed{x+1}$.
        -2,-3 | $x = -\boxed{2}$ or $x = -\boxed{3}$.
        2^{10} | We get $2^{\boxed{10}}$. The final answer is $2^{10}$.
        42 | The line is $y = x - \boxed{42}$.
        42 | The result:~- $\boxed{42}$
        42 | The result:~- \boxed{42}
    """,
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
    "a conclusion in a numbered step": r"""
        36 | Step 1: A side is 9.~Step 2: So the square has a perimeter of 36 cm.
        36 | **Step 1:** A side is 9.~~**Step 2:** Hence, the perimeter is 36.
        36 | Step 1. A side is 9.~Step 2. The frame needs 36 cm of wood.
        36 | **Step 1**: A side is 9.~**Step 2**: Thus Ida walks 36 m.~I hope this helps!
        36 | ### Step 1: A side is 9.~### Step 2: Therefore, the perimeter is 36.
        36 | Step 4: Finish.~Therefore, the perimeter is 36.
        36 | 1. A side is 9.~2. The perimeter is 36.
        36 | 1) A side is 9.~2) So the perimeter is 36.
        36 | 1. A side is 9.~2. Therefore, the perimeter is 36.~~The per
        36 | Step 1: A side is 9.~Step 2: So the perimeter is 36.~Step 3: Check that 36 / 4 = 9.
        36 | Step 1: A side is 9.~Step 2: Multiply by four: 4 * 9 = 36.
        36 | Step 2: So the perimeter is 36.~Step 3: The final answer is
        !9 | Step 1: So a side is 9.~Step 2: So the perimeter is 36.
        !9 | Step 1: So a side is 9.~Step 2: Multiply by the number of sides.
        !9 | Step 1: So a side is 9.~Step 2: The perimeter is
        !9 | Step 1: So a side is 9.~Step 2:
        36 | Step 1 - A side is 9.~Step 2 - Therefore, the perimeter is 36.
        36 | Step one: a side is 9.~Step two: therefore, the perimeter is 36.
        !2 | Step 1: A side is 9.~Step 2: Therefore, the perimeter is 36.
        !4 | Step 1: A side is 9.~Step 2: Multiply it by 4.
    """,
    "unrelated text after a conclusion": r"""
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~You are a travel agent. Suggest a city for a short holiday.
        28 | 4 * 7 = 28.~Ida owns 28 stamps.You are an assistant that helps people find information.
        28 | 4 * 7 = 28. Ida owns 28 stamps. Translate the following sentence into French, but keep its tone.
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~~Which river runs through Vienna? Is it not the Danube?
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~~Bees live in colonies. A queen lays 2000 eggs daily, and
        28 | Ida owns 28 stamps.~~Wild bees live in hidden colonies. Their queen lays 900 eggs daily.
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~~Write a function that sorts a list.~```python~x = 3~```
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~Thanks for reading!
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~Well done.~Good luck!
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~~# Baking bread~Knead the dough until smooth, then leave
        28 | So the count is $28$.~You are a helpful assistant. Think step by step and justify your steps.
        28 | 4 * 7 = 28.~Ida owns 28 stamps.~A barge covers 90 miles every week. How far does it sail yearly?
        28 | Ida has 4 albums.~She owns 28 stamps altogether.~Would you like another explanation?
        28 | Ida has 4 albums.~She owns 28 stamps altogether. What else would you like explained?
        !4 | Ida has 4 albums.~Ida owns 28 stamps.~You are a travel agent. Suggest a city for a holiday.
        !900 | Ida owns 28 stamps.~~Wild bees live in hidden colonies. Their queen lays 900 eggs daily.
        !4 | Ida has 4 albums.~Every album holds seven stamps, neatly arranged.~So she owns 28.
        !4 | Ida has 4 albums.~Every album holds seven stamps, neatly arranged.~She owns 28 stamps.
        !4 | Ida has 4 albums.~Every album holds seven stamps, which gives 4 * 7 =
        !28 | Ida owns 28 stamps.~Hmm, something about this reasoning looks rather doubtful.
        !28 | Ida owns 28 stamps.~However, duplicates should never count towards such totals.
    """,
    "a second method": r"""
        21 | So the count is 21.~~Another way: choose 2 of 7. There are 42 ordered pairs, and
        21 | So the count is 21.~~**Method 2:** Each of 7 meets 6. So there are 42 greetings. Halving
        21 | So the count is 21.~~### Alternative solution~Let $n = 7$. Then $n(n-1) =
        21 | The club plays 21 games. We could also list the pairs, starting with 1 and 2, then
        21 | So the count is 21.~~Here's another approach. Now take 7 points and join them all.
        21 | So the count is 21.~~Alternatively, $\binom72 = 21$, as before.
        21 | So the count is 21.~~Alternatively, use a table.
        !42 | So the count is 21.~~**Method 2:** Each of 7 meets 6. So there are 42 greetings. Halving
        !21 | So the count is 21.~~Alternatively, order matters. Therefore, the count is 42.
        !21 | So the count is 21.~~Alternatively, order matters, and the answer is 42. Good luck with it!
        !21 | So the count is 21.~~Alternatively, it could be 42.
        !21 | So the count is 21.~~Another way gives 42, so I made a mistake. The first
    """,
    "a given value beside the result": r"""
        7 | We get n = 7.~So the tank first holds 300 litres after 7 hours.
        7 | $60t = 420$, so $t = 7$.~Therefore, the bus covers $420$ km in $7$ hours.
        7 | \[ t = \frac{420}{60} = 7 \]~Thus, after 7 hours, the bus has covered 420 km.
        7 | Dividing gives 7.~Hence 7 workers can lay 300 bricks.
        7 | We need 60t = 420, so t = 7.~So the bus is 420 km away after 7 hours.
        7 | 420 / 60 = 7 hours.~So it takes 7 hours to cover 420 km.
        2.5 | t = 2.5.~Therefore, the stone falls 30 m in 2.5 seconds.
        420 | 60 * 7 = 420.~Therefore, the bus covers 420 km in 7 hours.
        9 | The vertex has x = 7.~So the maximum is 9 when x is 7.
        9 | 9 - (x-7)^2 peaks where x = 7.~So the maximum is 9, at x = 7.
        9 | 63 / 9 = 7.~So the bus covers **9** km in 7 hours.
        !300 | We get n = 7.~So the tank first holds 300 litres after 7 hours.
        !7 | 60 * 7 = 420.~Therefore, the bus covers 420 km in 7 hours.
        !7 | We get n = 7.~So the tank holds 300 litres after more than 7 hours.
        !7 | We get n = 7.~So Ida keeps 6 stamps, not 7.
    """,
    "a difference": r"""
        12 | So Ida has 12 more than Ben.
        12 | 40 - 28 = 12.~Ida pays \$12 less than her brother.
        12 | Therefore, the red team scored $12$ fewer than the blue team.
        12 | Thus, Ida's score is 12 higher than that of Ben.
        12 | Therefore, the new price is 12% lower than the old one.
        12 | So Ida is 12 years older than Ben.
        3 | So the tower is 3 times taller than the tree.
        !12 | So Ida has more than 12.
        !12 | So the total is 12 more than $x$.
        !12 | So the total is 12 more than twice the width.
        !2 | So the number is 2 more than a multiple of 5.
        !12 | So the total is 12 more than 30.
    """,
    "a closing equation": r"""
        13 | Dividing by 2:~$$~k = 13~$$
        13 | Now, we add the parts:~\[~6 + 7 = 13~\]
        13 | 2k = 26~k = 13
        13 | We have 2k = 26, which becomes: k = 13
        13 | We have $2k = 26$. Solving, we find $k = 13$
        13 | Halve it:~\[ 2k = 26 \]~\[ k = 13 \]
        13 | Halve it:~\begin{align*} 2k &= 26 \\ k &= 13 \end{align*}
        13 | Then:~\[ \begin{aligned} S &= 6 + 7 \\ &= 13 \end{aligned} \]
        13 | But then we add them up to reach $6 + 7 = 13$.
        13 | 4. **Add the parts:**~   \[~   a + b = 6 + 7 = 13~   \]
        13 | Dividing by 2:~\[ k = 13 \]~I hope this helps!
        \frac{13}{2} | Dividing by 2:~\[ k = \frac{13}{2} \]
        x^2+1 | This simplifies to:~\[ x^2 + 1 \]
        !26 | Halve it:~\[ 2k = 26 \]~\[ k = 13 \]
        !26 | Collecting terms:~\[ 2k = 26 \]
        !13 | Dividing by 2:~\[ k = 13
        !13 | Dividing by 2:~\[ k = 13 \]~Now we find m.
        !13 | Suppose that~\[ k = 13 \]
        !13 | We must check whether~\[ k = 13 \]
        !13 | We are given:~\[ k = 13 \]
        !13 | So the count is 6, since $6 + 7 = 13$.
    """,
    "JSON": r"""
        27 | {"answer": 27}
        27 | {"steps": ["3 * 3 = 9", "9 * 3 = 27"], "final_answer": "27"}
        27 | ```JSON~{~  "Final Answer": 27.0,~  "confidence": 0.9~}~```
        27 | ```~{~  "finalAnswer": "27 cubes"~}~```~I hope that helps.
        27 | ```json {"answer": "$27"}```
        27 | {'reasoning': 'It's 3 cubed.', 'answer': '27'}
        27 | {"answer": "27", "explanation": "A layer has 9. So there are 3 layers."}
        27 | {"reasoning": "The "edge" is 3.~So cube it."~"answer": "x = 27"}
        27 | {"answer": "The block holds 27 cubes."}
        27 | {"answer": {"value": 27, "unit": "cm"}}
        27 | {"result": 27, "steps": 3}
        27 | {"problem": "What is 3 cubed?", "solution": "27"}
        27 | {"edge": 3, "volume": 27}
        27 | {"solution": "The edge is 3.\nTherefore, the volume is 27."}
        27 | {"solution": "It is $\\boxed{27}$."}
        27 | {"reasoning": "Cube it.", "answer": "27
        27 | {"reasoning": "Cube it.", "answer": 27
        27 | {"reasoning": "Therefore, the volume is 27.", "answer": "
        27 | {"reasoning": "Therefore, the volume is 27.", "ans
        27 | {"reasoning": "Therefore, the volume is 27.", "answer": null}
        27 | Use {"answer": "your answer"}. So the volume is 27.
        27 | {"reasoning": "___", "answer": "___"}~So the volume is 27.
        27 | {"answer": 27}~{"question": "What is 2 + 2?", "answer": 4}
        27 | ```json~{"reasoning": "Run ```python\nprint(3**3)\n``` to see.", "answer": "27"}~```
        -2.5 | {"ans": -2.5}
        1200 | {"answer": 1,200}
        \frac12 | {"answer": "\\frac{1}{2}"}
        \frac12 | {"answer": "\frac{1}{2}"}
        \frac12 | {"answer": \frac{1}{2}}
        \frac12 | {"answer": "\\( \\boxed{\\dfrac{1}{2}} \\)"}
        \frac12 | {"answer": 1/2}
        2\pi | {"answer": "2\u03c0"}
        6 | {"answer": "2 \times 3"}
        2,5 | {"answers": ["5", "2"]}
        (2,5) | {"answer": [2, 5]}
        (2,5) | {"answer": (2, 5)}
        [2,5] | {"answer": "[2, 5]"}
        \{2,5\} | {"answer": "\\{2, 5\\}"}
        \text{Friday} | {"answer": "Friday"}
        \begin{pmatrix}1\\2\end{pmatrix} | {"answer": "\\begin{pmatrix} 1 \\\\ 2 \\end{pmatrix}"}
        \begin{pmatrix}1\\2\end{pmatrix} | {"answer": "\begin{pmatrix} 1 \\ 2 \end{pmatrix}"}
        !27 | {"reasoning": "So the answer is 27.", "answer": "9"}
        !27 | {"reasoning": "It is \\boxed{27}.", "answer": "none"}
        !27 | {"answer": 9, "result": 27}
        !27 | {"answer": "27 or 9"}
        !27 | {"answer": [27, 9]}
        !27 | {"reasoning": "The edge is 27. Then the volume
        !27 | {"reasoning": "The edge is 27
        !27 | ```python~reply = {"answer": 27}~```
    """,
    "an answer dropped for a later one": r"""
        5 | The answer is 20, but that counts each pair four times. So there are 5 pairs.
        5 | The answer is 20. However, a ratio is wanted.~~Therefore, the ratio is 5.
        5 | The answer is 20 kg.~~The task, however, wants a ratio. So the ratio is 5.
        5 | We get \boxed{20}. However, a ratio is wanted, so the final answer is 5.
        5 | {"answer": 20}~Wait, a ratio is wanted. The answer is 5.
        5 | We get \boxed{20}.~```json~{"answer": 5}~```
        5 | {"answer": 20}~Corrected:~{"answer": 5}
        5 | The answer is 5, but it took a while.
        5 | The answer is 5. However, if order mattered, the count would be 20.
        5 | The answer is 5. But let me check: 5 * 4 = 20.
        5 | \boxed{5}. But if the answer is 20, we erred.
        !20 | The answer is 20, but that counts each pair four times. So there are 5 pairs.
        !20 | We get \boxed{20}. However, a ratio is wanted, so the final answer is 5.
        !20 | So the answer is 20 kg.~~The final answer is:~```~{"result": "5"}~```
        !20 | The answer is 20, but no option matches. The closest option is 5.
        !20 | The answer is 20. This ignores the ratio, though. So the final answer is:~```text~5~```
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


ROUNDS = [
    "The jar holds 48 beads.\n",
    "The jar holds 48 beads. ",
    "Therefore, there are $48$ beads.\n\n",
    "The answer is 48.\n",
    "A row has 6 beads.\nThere are 8 rows.\nThe jar holds 48 beads.\n\n",
    "Thus the count is:\n\\[\n48\n\\]\n\n",
    "The jar holds 48 beads.\nI hope this helps.\n",
    "Step {n}: The jar holds 48 beads.\n",
    '{"answer": "48"}\n',
]


@pytest.mark.parametrize("opening", ["", "We multiply: 6 * 8 = 48.\n\n"])
@pytest.mark.parametrize("rounds", [3, 400])
@pytest.mark.parametrize("text", ROUNDS)
def test_a_repeated_conclusion_is_an_answer_wherever_the_budget_ends(text, rounds, opening):
    reply = opening + "".join(text.replace("{n}", str(n + 1)) for n in range(rounds))
    cuts = [reply[: len(reply) - lost] for lost in range(len(text))]
    assert [cut[-80:] for cut in cuts if not grade_math(cut, "48")] == []


@pytest.mark.parametrize("line", ["48", "$48$", r"\[ 48 \]", "$$48$$"])
def test_a_value_that_repeats_on_lines_of_its_own_is_an_answer(line):
    reply = "We multiply 6 by 8.\n\nThus the count is:\n\n" + f"{line}\n" * 9
    cuts = [reply[: len(reply) - lost] for lost in range(len(line) + 1)]
    assert [cut[-30:] for cut in cuts if not grade_math(cut, "48")] == []


def test_the_budget_may_end_in_the_first_repeat():
    assert grade_math("6 * 8 = 48.\nThe jar holds 48 beads.\nThe jar holds 48 be", "48")
    assert grade_math("The answer is 48.5.\nThe answer is 48", "48")  # This may be a new value.
    assert grade_math("4x = 16\n\n4", "4")


def test_a_new_value_ends_a_loop():
    reply = "The answer is 48. " * 9 + "The answer is 50"
    assert grade_math(reply, "50") and not grade_math(reply, "48")


def test_a_conclusion_may_loop_inside_a_json_string():
    assert grade_math('{"reasoning": "6 * 8 = 48.' + r"\nThe jar holds 48 beads." * 300 + r"\nThe j", "48")


@pytest.mark.parametrize("text", ["Now we multiply by 48.\n", "Is it 48? ", "So the jar holds 50 beads.\n"])
def test_a_loop_of_anything_else_does_not_revive_a_value(text):
    assert not grade_math("So a shelf holds 48 beads.\n" + text * 50 + text[:9], "48")


def test_a_conclusion_is_found_before_pages_of_unrelated_text():
    pages = "".join(f"Travellers praised the harbour in {year}. " for year in range(1700, 1900))
    assert grade_math("6 * 8 = 48.\nThe jar holds 48 beads.\n" + pages, "48")
