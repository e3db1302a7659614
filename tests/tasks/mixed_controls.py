"""Changes to a mixed prompt under which a skill must fail.

`python -m tests.tasks.mixed_controls MODEL` scores a real model under each.
"""

import re
import sys

from lm_eval import evaluate

from dope_bench import DopeLM
from tests.tasks.support import load

QUESTION = "\n\nQuestion: "


def another_name(text, asking):
    """A lookup's question names another of the sixteen."""
    if not (asked := re.search(r"code of \w+", asking)):
        return text, asking
    names = re.findall(r"code of \w+", text)
    return text, asking.replace(asked[0], names[names.index(asked[0]) - 7])


def swapped_mentions(text, asking):
    """The two places of every thing change places."""
    mention = r"(Later, the [^.]*) (\w+)\."
    places = {}
    for frame, place in re.findall(mention, text):
        places.setdefault(frame, []).append(place)
    return re.sub(mention, lambda found: f"{found[1]} {places[found[1]].pop()}.", text), asking


def last_tenth(text, asking):
    instruction, label, haystack = text.partition("Text: ")
    return instruction + label + haystack[-len(haystack) // 10 :], asking


def changed(prompt, change):
    text, asking = change(*prompt.split(QUESTION))
    return text + QUESTION + asking


def main(model):
    lm = DopeLM(model, method="rope")
    task = load(
        "nih_mixed_2k",
        {"pretrained": model, "likelihood": False, "skills": "copy+lookup+latest", "haystacks": 5},
    )
    stock = task.builder.prompt
    print("| change | copy | lookup | latest | replies with the place that now stands later |")
    for change in (None, another_name, swapped_mentions, last_tenth):
        task.builder.prompt = lambda doc, change=change: changed(stock(doc), change) if change else stock(doc)
        results = evaluate(lm, {"tasks": {task.task_name: task}}, bootstrap_iters=0)
        scores, followed = results["results"][task.task_name], []
        for sample in results["samples"][task.task_name]:
            if sample["doc"]["skill"] == "latest":
                frame = sample["doc"]["lead_in"].partition(", ")[2]
                places = re.findall(rf"Later, {frame} (\w+)", sample["arguments"][0][0])
                followed.append(places[-1:] == (sample["filtered_resps"][0].split()[:1] or [""]))
        cells = [
            *(scores[f"{name},none"] for name in ("copy", "lookup", "latest")),
            sum(followed) / len(followed),
        ]
        print(
            f"| {change.__name__ if change else 'none'} | {' | '.join(f'{c:.2f}' for c in cells)} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1])
