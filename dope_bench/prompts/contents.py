"""A user's files are known by what they hold, whatever they are called and however they were saved."""

from dope_bench.prompts.haystack import read_haystack
from dope_bench.prompts.needles import read_needles
from dope_bench.prompts.options import Options
from dope_bench.prompts.questions import read_questions
from dope_bench.prompts.tokens import digest

KEY = "file_hashes"
"""Where a task's metadata holds them, so that lm-eval's results do."""
FILE_OPTIONS = ("needles", "haystack", "questions")


def file_hashes(options: Options) -> dict[str, str]:
    """A hash of the content of each file that `options` name."""
    found = {}
    if options.needles:
        needles = read_needles(options.needles)
        found["needles"] = [digest(n.id, n.split, n.text, n.question, n.lead_in, n.answer) for n in needles]
    if options.haystack:
        found["haystack"] = [read_haystack(options.haystack)]
    if options.questions:
        found["questions"] = [
            digest(text, *(digest(question.text, *question.answers) for question in asked))
            for text, asked in read_questions(options.questions).items()
        ]
    return {name: digest(*parts)[:12] for name, parts in found.items()}
