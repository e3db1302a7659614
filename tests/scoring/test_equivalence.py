"""Each row is a gold answer, answers that equal it, and answers that do not."""

import pytest

from dope_bench import judge_math

COLUMN = r"\begin{pmatrix} 1/2 \\ -3 \end{pmatrix}"
SQUARE = r"\begin{pmatrix} 1 & 2 \\ 3 & 4 \end{pmatrix}"

# fmt: off
CASES = {
    "fractions": [
        (r"\frac{3}{8}",
         [r"\dfrac38", "3/8", "0.375", ".3750", r"\frac{6}{16}", r"{3 \over 8}", "⅜", r"\frac{-3}{-8}",
          r"\frac{1.5}{4}", r"3 \div 8", r"\frac{\frac34}{2}"],
         ["0.38", r"\frac83", "-3/8", "3", "3/0"]),
        (r"-\frac12",
         [r"\frac{-1}2", "−0.5", r"\frac1{-2}", "- 1/2", r"\left(-\frac12\right)"],
         ["1/2", "--0.5"]),
        ("7",
         ["7.0", "07", "+7", "7.", r"\mathbf{7}", "{{7}}", "seven", "７", r"\{7\}", "7+0i"],
         ["7!", "7x", "7i", "7^2", "70", "7 7", "7, 8", "7 or 8", r"\pm7", "x > 7", "not 7", r"7\pi",
          r"x \ne 7"]),
    ],
    "repeating decimals": [
        (r"\frac16",
         [r"0.1\overline{6}", r".1\bar6", "0.1(6)", r"0.1\dot{6}", "0.1666...", r"0.1666\ldots"],
         ["0.1667", "0.16666666666666666666666667", r"0.\overline{16}", "0.16..."]),
        (r"2.\overline{27}",
         [r"\frac{25}{11}", r"2.2\overline{72}", r"2.\dot2\dot7"],
         ["2.27", r"2.2\overline7"]),
    ],
    "mixed numbers": [
        (r"4\frac{2}{3}",
         ["14/3", "4 2/3", "4⅔", r"4\,\tfrac23", r"4 \text{ and } 2/3"],
         [r"\frac83", "42/3", "4"]),
        (r"-\frac{7}{2}", [r"-3\frac12", "-3 1/2"], [r"-2\frac12", r"-4\frac12"]),
        (r"\frac{2\pi}{3}",
         [r"2\frac{\pi}{3}", r"\frac23\pi", "2π/3", "2*pi/3", r"2/3 \pi"],
         ["2.094", r"2/(3\pi)"]),
    ],
    "radicals": [
        (r"3\sqrt{5}",
         [r"\sqrt{45}", "3√5", r"3\sqrt(5)", "3*sqrt(5)", r"\frac{15}{\sqrt5}", r"3\cdot5^{1/2}",
          r"3\sqrt5 \approx 6.71", r"x = 3\sqrt5 \approx 6.71", r"3\sqrt5\text{ m}"],
         ["3", r"5\sqrt3", "6.708203932499369", r"3\sqrt[3]{5}"]),
        (r"1+\sqrt2",
         [r"\sqrt{3+2\sqrt2}", r"\frac1{\sqrt2-1}"],
         [r"\sqrt{3+2\sqrt2}+10^{-400}", r"1-\sqrt2"]),
        (r"-2\sqrt[3]{2}", [r"\sqrt[3]{-16}", "-∛16", "-2^{4/3}"], [r"\sqrt[3]{16}"]),
    ],
    "tiny and huge": [
        (r"\frac1{5^{90}}", ["5^{-90}", "0.2^{90}"], ["5^{-91}", "0"]),
        ("0.00000004", [r"4\times10^{-8}", "4e-8", "4 x 10^-8", "4×10⁻⁸"], ["0.00000005", "0", "4e-9"]),
        ("2^{300}",
         ["4^{150}",
          "2037035976334486086268445688409378161051468393665936250636140449354381299763336706183397376",
          "2^300", "2**300"],
         ["2037035976334486086268445688409378161051468393665936250636140449354381299763336706183397377",
          "2^{300}+1"]),
        (r"\frac{1}{900!}", [r"\frac{1}{900\cdot899!}"], [r"\frac1{901!}"]),
        ("e^{-900}", [r"\frac1{e^{900}}"], ["e^{-901}", "0"]),
    ],
    "percent and money": [
        (r"45\%",
         ["45%", "45", "0.45", r"\frac9{20}", "45 percent"],
         [r"0.45\%", "4.5", r"45^\circ", "4500"]),
        ("0.07", [r"7\%"], [r"70\%"]),
        (r"33\frac13\%", [r"\frac13", r"33.\overline3\%"], [r"33\%"]),
        (r"\$1,\!250.50",
         ["1250.5", "$1,250.50", r"1250.50 \text{ dollars}"],
         ["1250", r"1250.5\text{ cents}"]),
    ],
    "cents": [(r"\$0.35", ["35 cents", "35¢"], ["0.35 cents", "35"])],
    "units": [
        (r"24\text{ cm}^2",
         ["24", "24 cm²", "24 square centimeters", r"24\,\mathrm{cm^2}", "24 sq. cm", "24cm^2"],
         ["576", r"24\text{ m}^2", "24 cm", "25 cm^2"]),
        ("9",
         ["9 marbles", r"9\text{ ft/s}", "9 m", "9th", r"9 \text{ units}^2", "9 (rounded down)", "9 sec",
          "The polygon has 9 sides.", r"\text{Area: } 9", r"9 \text{ times}"],
         ["9 million", "9 or more", "9 squared", "9 tenths", "9 xy", "9 abc", "9 pi", "9 (or 10)", "9m",
          "at least 9", r"9 \text{ is wrong}"]),
        ("2500000", ["2.5 million"], ["2.5 billion", "2.5"]),
        (r"60\text{ mph}", ["60 miles per hour"], ["60 km/h"]),
        (r"72^\circ", ["72", "72°", "72 degrees", r"\angle ABC = 72^{\circ}"], ["72 radians", r"-72^\circ"]),
        (r"2\sin 20^\circ", [r"2\cos(70^\circ)", "2 sin(20°)"], [r"2\sin 20", r"2\cos20^\circ"]),
    ],
    "thousands": [
        (r"12,\!345,\!678",
         ["12345678", "12,345,678", "12{,}345{,}678", r"12\,345\,678", "12 345 678"],
         ["12,345"]),
        ("3,400", ["3400", "x = 3,400"], ["3.4", "400"]),
        ("(3,400)", ["(3, 400)"], ["3400", "(400,3)"]),
        ("240, 120", ["120,240", "120, 240"], ["240120"]),
        (r"\frac{1000}{7}", [r"\frac{1,000}{7}", "1,000/7"], []),
    ],
    "bases": [
        ("1021_3",
         ["1021_{3}", "1021", "1021₃", "(1021)_3", r"1021_{\text{three}}", "1021 (base 3)", "1021 base 3"],
         ["1021_4", "34", "1012_3"]),
        (r"\text{B7}_{12}", ["B7_{12}", "b7_{12}", "B7"], ["7B_{12}", "B7_{13}"]),
        ("2E5_{16}", ["2E5"], ["200000"]),
    ],
    "plus or minus": [
        (r"3 \pm \sqrt7",
         [r"3-\sqrt7, 3+\sqrt7", r"x = \frac{6\pm\sqrt{28}}2", "3 ± √7", r"\{3\mp\sqrt7\}",
          r"x_1 = 3+\sqrt7 \text{ or } x_2 = 3-\sqrt7"],
         [r"3+\sqrt7", r"-3\pm\sqrt7"]),
        ("1,-1,i,-i", [r"\pm1, \pm i"], [r"\pm1"]),
    ],
    "sets and tuples": [
        ("2, 5, -1",
         [r"\{-1,2,5\}", r"5, -1, \text{ and } 2", "x=2, x=5, x=-1", "x = -1, 2, 5", r"x\in\{5,2,-1\}"],
         ["2, 5", "2,5,1", "2,5,-1,0", "(2,5,-1)", "2,2,5"]),
        ("(4,-1)",
         [r"\left( 4, -1 \right)", "(x,y)=(4,-1)", "y=-1, x=4", r"\langle 4,-1\rangle", "(8/2, -1.0)",
          "4,-1"],
         ["(-1,4)", r"\{4,-1\}", "(4,-1,0)", "[4,-1]", "x=-1, y=4", "4"]),
        ("(1,2),(3,4)",
         [r"(3,4) \text{ and } (1,2)", r"\{(1,2),(3,4)\}"],
         ["(2,1),(3,4)", "(1,2)", "(1,3),(2,4)"]),
        ("(5,1),(7,2)", [], ["(5,0),(7,2)"]),
        (r"\emptyset", [r"\{\}", r"\varnothing", r"\text{no solution}"], ["0", r"\{0\}"]),
    ],
    "intervals": [
        ("(-2,6]",
         [r"-2 < x \le 6", r"6 \geq t > -2", r"x\in(-2,6]", r"x>-2 \text{ and } x\le6", "-2 < x <= 6",
          r"\{x \mid -2<x\leq6\}", r"(-2,0]\cup(0,6]"],
         ["[-2,6]", "(-2,6)", "-2<x<6", r"x>-2 \text{ or } x\le6", r"-2<2x\le6", r"x>-2, y\le6"]),
        (r"(-\infty,1)\cup(1,\infty)",
         [r"x \neq 1", r"\mathbb{R}\setminus\{1\}", r"\mathbb{R}-\{1\}", "(1,∞) U (-∞,1)",
          r"x<1 \text{ or } x>1", r"\text{all real numbers except } 1"],
         [r"(-\infty,\infty)", r"x\ne-1", r"(1,\infty)"]),
        (r"x \ge \frac{\sqrt2}2",
         [r"[\frac1{\sqrt2},+\infty)", r"\sqrt{0.5}\le x"],
         [r"x>\frac{\sqrt2}2", r"y\ge\sqrt{.5}"]),
        (r"(-\infty,\infty)",
         [r"\mathbb{R}", r"\text{all real numbers}"],
         [r"(0,\infty)", r"(\infty,-\infty)"]),
        (r"\{0\}\cup[2,3)", [r"x=0 \text{ or } 2\le x<3"], ["[2,3)"]),
        (r"a^2 \le 4b", [r"4b - a^2 \ge 0"], [r"a^2\ge4b", "a^2<4b"]),
    ],
    "matrices": [
        (COLUMN,
         [r"\begin{bmatrix}0.5\\-3\end{bmatrix}", "(1/2,-3)",
          r"\frac12\begin{pmatrix}1\\-6\\\end{pmatrix}",
          r"\mathbf{v}=\left[\begin{array}{c}\frac12\\[2pt]-3\end{array}\right]"],
         [r"\begin{pmatrix}-3\\1/2\end{pmatrix}", r"\begin{pmatrix}1/2&-3\end{pmatrix}",
          r"-\begin{pmatrix} 1/2 \\ -3 \end{pmatrix}"]),
        (SQUARE,
         [r"\begin{bmatrix} 1 & 2 \\ 3 & 4 \end{bmatrix}", "[[1,2],[3,4]]"],
         [r"\begin{pmatrix}1&3\\2&4\end{pmatrix}", r"\begin{vmatrix} 1 & 2 \\ 3 & 4 \end{vmatrix}",
          "(1,2,3,4)", r"\begin{pmatrix} 1 & 2 \\ 3 & 4 \end{pmatrix}^2"]),
    ],
    "complex numbers": [
        ("3-4i",
         ["-4i+3", "(2-i)^2", r"3-4\mathrm{i}", r"\frac{25}{3+4i}", "z = 3 - 4i"],
         ["3+4i", "3", "4-3i", "5"]),
        (r"\frac12+\frac{\sqrt3}2i",
         [r"e^{i\pi/3}", r"\frac{1+i\sqrt3}{2}", r"\frac{1+\sqrt{-3}}2"],
         [r"e^{2\pi i/3}"]),
    ],
    "expressions": [
        ("x^2-9", ["(x-3)(x+3)", "x² - 9", "f(x) = -9 + x^2"], ["y^2-9", "x^2+9", "(x-3)^2", "x^2-9=0"]),
        ("abc", ["cba", r"a\cdot b\cdot c"], ["abd"]),
        ("x", [], ["|x|", r"\sqrt{x^2}"]),
        (r"\sec^2 x", [r"1+\tan^2 x", r"\frac1{\cos^2(x)}"], [r"\csc^2x"]),
        (r"\log_2 3", [r"\frac{\ln3}{\ln2}", r"\log_23", r"\log_4 9"], [r"\log_3 2"]),
        ("2^{n+1}", [r"2\cdot2^n", "2^(n+1)"], ["2^n+1"]),
        (r"\frac{n(n-1)}2", [r"\binom n2"], [r"\binom{n+1}2"]),
        (r"\infty", ["∞", r"+\infty", "infinity"], [r"-\infty", "10^{99}"]),
    ],
    "equations": [
        ("3x-y+2=0", ["y=3x+2", "-6x+2y=4"], ["3x+y+2=0", "0", "x=0", "0=0"]),
        ("y=-x+4", ["4-x", "x+y=4", "f(x)=4-x"], ["y=x+4", "4"]),
        ("k=6", ["6", "6=k", "k=12/2"], ["j=6", "k=-6", "2k=12"]),
        ("6",
         ["n=6", "a+b=6", r"2\cdot3=6", r"x\approx6", r"\text{area}=6"],
         ["2x=6", "x+1=6", "5=6", "6=7"]),
        ("0", ["x=0", "a+b+c=0"], ["4x-y+1=0", "x^2=0"]),
        ("a=1,b=2", ["b=2,a=1"], ["a=2,b=1"]),
    ],
    "words": [
        (r"\text{listen}", ["Listen", r"\textbf{LISTEN}"], ["silent", r"\text{enlist}", "not listen"]),
        (r"\text{bad}", ["bad"], ["dab"]),
        (r"\text{cab}", ["cab"], ["abc"]),
        (r"\text{no}", ["No."], ["on"]),
        (r"\text{DBCA}", ["DBCA"], ["ABCD"]),
        (r"\text{hyperbola}", [r"\text{a hyperbola}"], ["parabola", "hyperbola or ellipse"]),
        (r"\mbox{twelve}", ["12", "Twelve"], ["twenty"]),
    ],
    "dates, times and ratios": [
        (r"\text{March 3}",
         ["March 3rd", "3 March", r"\text{Mar. } 3", r"\text{March } 3^{\text{rd}}"],
         ["March 30", "May 3", "3"]),
        (r"\text{2:40 p.m.}",
         ["2:40 PM", "14:40", "2:40", r"02\!:\!40\text{ pm}"],
         ["2:40 a.m.", "1:20", "0.05"]),
        ("3:4", ["6:8", r"\frac34", "3 to 4"], ["4:3"]),
        ("1:2:3", ["2:4:6"], ["3:2:1", "1:2"]),
    ],
    "choices": [
        (r"\text{(B)}",
         ["B", "(b)", r"\textbf{(B)}\ 17", "B) parabola", "Option B"],
         ["C", "(B) or (C)", "B, C", "(A) B"]),
        (r"\text{A,D}", ["D, A", r"\text{(A) and (D)}"], ["A", "A,C,D"]),
        ("17", [r"\textbf{(B) } 17"], ["B"]),
    ],
    "working inside the box": [
        ("4",
         [r"3x=12 \Rightarrow x=4", r"\begin{aligned}x&=4\end{aligned}", r"n\equiv4\pmod{9}",
          r"\text{Least value is } 4", r"\text{boys and girls} = 4", r"4\frac{\text{m}}{\text{s}}"],
         [r"x=4 \Rightarrow y=5", r"9\pmod4", r"\text{Least value is not } 4"]),
        (r"4\pmod9", ["4 (mod 9)"], [r"4\pmod7"]),
        (r"\frac56", [r"\frac56=0.83", r"\frac56\text{ (about 0.8)}"], [r"\frac56=0.5", "0.83"]),
    ],
    "unevaluated": [
        ("56", [r"\binom83=56", r"7\cdot8"], [r"\binom83", r"\binom83=\frac{8!}{5!3!}"]),
        (r"\frac12",
         [r"\sin30^\circ=\frac12", r"\frac12 \text{ or } 0.5", r"\frac{2}{4}=\frac12"],
         [r"\sin30^\circ"]),
    ],
}
# fmt: on


@pytest.mark.parametrize("kind", CASES)
def test_equivalence(kind):
    mistakes = []
    for gold, equal, different in CASES[kind]:
        for answer in [gold, *equal, *different]:
            verdict = judge_math(rf"We get $\boxed{{{answer}}}$.", gold)
            if verdict.timed_out or verdict.correct == (answer in different):
                mistakes.append(f"{answer}  against  {gold}: {verdict}")
    assert not mistakes, "\n".join(mistakes)


def test_handing_the_question_back_is_wrong():
    gold, reply = r"5\sqrt3", r"It is $\boxed{\sqrt{75}}$."
    assert judge_math(reply, gold, problem="How long is the diagonal?").correct
    assert not judge_math(reply, gold, problem=r"Simplify $\sqrt{75}$.").correct
    assert not judge_math(r"We must simplify $\sqrt{75}$. " + reply, gold).correct
    assert not judge_math(r"\boxed{x^2-4}", "(x-2)(x+2)", problem="Factor the expression: $x^2 - 4$").correct
    assert not judge_math(r"\boxed{3/8}", ".375", problem="Express 3/8 as a decimal.").correct
    assert not judge_math(r"\boxed{2^5}", "32", problem="What is $2^5$?").correct
    assert judge_math(r"\boxed{\sqrt{75} = 5\sqrt{3}}", gold, problem=r"Simplify $\sqrt{75}$.").correct
