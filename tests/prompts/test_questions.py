import json

import pytest

from dope_bench import DopeError
from dope_bench.prompts.options import Options
from dope_bench.prompts.questions import NEW_TOKENS, Question, QuestionPrompts, read_questions
from dope_bench.prompts.tokens import TEMPLATE_TOKENS, Tokens
from tests.prompts.support import count, prose, tokenizer, write_lines

LONG, SHORT = f"{prose(60)}\n\n  Café <s> time.", prose(20, seed=1)
ROWS = [
    {"document": LONG, "question": "Who waits?", "answers": ["others", "the others"]},
    {"document": SHORT, "question": "How many?", "answers": 12},
    {"document": LONG, "question": "What is carried?", "answers": "small ideas"},
]
READ = {
    LONG: [Question("Who waits?", ("others", "the others")), Question("What is carried?", ("small ideas",))],
    SHORT: [Question("How many?", ("12",))],
}


def built(path, **options):
    builder = QuestionPrompts(Tokens(tokenizer()), Options.parse({"questions": path} | options))
    return [(document, builder.prompt(document)) for document in builder.documents]


@pytest.fixture
def path(tmp_path):
    return write_lines(tmp_path / "q.jsonl", ROWS)


def test_questions_on_one_document_stand_together_and_share_all_but_the_question(path):
    (first, a), (second, b), (third, c) = built(path)
    assert first["cluster"] == second["cluster"] != third["cluster"]
    assert a.split("Question:")[0] == b.split("Question:")[0] and SHORT in c
    assert LONG.replace("<s>", "< s>") in a
    assert [doc["question"] for doc, _ in built(path, haystacks=1)] == ["Who waits?", "What is carried?"]


def test_the_target_length_is_what_the_longest_prompt_needs_unless_it_is_given(path):
    pairs = built(path)
    [length] = {doc["context_length"] for doc, _ in pairs}
    assert 0 < length - max(count(prompt) for _, prompt in pairs) - NEW_TOKENS - TEMPLATE_TOKENS < 30
    assert {doc["context_length"] for doc, _ in built(path, length="8k")} == {8192}
    with pytest.raises(DopeError, match=f"cannot hold document 1 of .* nearest valid length is {length}"):
        built(path, length=length - 1)


def test_an_id_changes_with_its_answers_and_not_with_its_place(path):
    before = {doc["question"]: doc["id"] for doc, _ in built(path)}
    write_lines(path, [ROWS[2], ROWS[1] | {"answers": "13"}])
    after = {doc["question"]: doc["id"] for doc, _ in built(path)}
    assert [before[name] == after[name] for name in after] == [True, False]


def test_other_layouts_and_encodings_read_alike(tmp_path):
    longbench = [
        {
            "input": r["question"],
            "context": r["document"],
            "answers": r["answers"],
            "all_classes": float("nan"),
            "_id": "x",
        }
        for r in ROWS
    ]
    typed = [
        {
            "Document": r["document"].replace("\n", "\r\n"),
            "Question": f" {r['question']} ",
            "answer": r["answers"],
        }
        for r in ROWS
    ]
    (listed := tmp_path / "list.json").write_text(json.dumps(ROWS, indent=2))
    files = [
        listed,
        write_lines(tmp_path / "longbench.jsonl", longbench),
        write_lines(tmp_path / "typed.jsonl", typed, encoding="utf-16", end="\r\n\r\n"),
        write_lines(tmp_path / "twice.jsonl", [*ROWS, ROWS[0]], encoding="cp1252"),
    ]
    assert [read_questions(str(file)) for file in files] == [READ] * 4


@pytest.mark.parametrize(
    "change, message",
    [
        ({"answers": []}, "'answers' is missing or empty"),
        ({"question": ""}, "'question' is missing or empty"),
        ({"answers": ["?"]}, "has no letter or digit"),
        ({"answers": "\x1b[32mtwelve"}, "which is no text"),
        ({"answers": 1.50}, "must be text in double quotes"),
        ({"answers": True}, "must be text in double quotes"),
        ({"answers": {"text": ["a"]}}, "must be text in double quotes"),
        ({"answers": "['red', 'blue']"}, "a list inside a string"),
        ({"document": ["One.", "Two."]}, "must be text in double quotes"),
        ({"document": "reports/annual 2025.txt"}, "names a file"),
        ({"context": "Another text."}, "either could be meant"),
        ({"choice_A": "red", "choice_B": "blue"}, "would not be shown to the model"),
        ({"A": "red", "B": "blue"}, "would not be shown to the model"),
        ({"option_a": "red"}, "would not be shown to the model"),
        ({"Option 1": "red"}, "would not be shown to the model"),
        ({"answer_choices": ["red"]}, "would not be shown to the model"),
        ({"answers": ["red", "blue"], "correct_answer": "red"}, "may be choices"),
        ({"answers": ["red", "blue"], "label": 0}, "may be choices"),
        ({"answers": ["red", "blue"], "gold": 0}, "may be choices"),
        ({"document": "docs/report"}, "names a file"),
        ({"document": "main.py"}, "names a file"),
        ({"document": "C:\\My Files\\report"}, "names a file"),
        ({"document": "/data/my books/first"}, "names a file"),
        ({"document": "https://example.org/a?b"}, "names a file"),
        ({"document": "the lease"}, "names a file"),
        ({"format": 2}, "Upgrade dope-bench"),
    ],
)
def test_a_row_that_could_be_misread_is_refused_with_its_line(path, change, message):
    path.with_name("the lease").touch()
    write_lines(path, [ROWS[0], ROWS[1] | change])
    with pytest.raises(DopeError, match=f"line 2: .*{message}"):
        read_questions(str(path))


def test_no_file_an_empty_one_and_a_tuning_split_are_refused(path):
    with pytest.raises(DopeError, match="needs a file of questions"):
        built(None)
    with pytest.raises(DopeError, match="no tuning split"):
        built(path, split="dev")
    with pytest.raises(DopeError, match="holds no question"):
        built(write_lines(path, []))


@pytest.mark.parametrize("text", ["Ada and/or Bo signed.", "See example.org", "It was 3.5", "从前有山/河。"])
def test_a_short_document_and_keys_that_only_describe_a_row_are_accepted(path, text):
    write_lines(path, [ROWS[0] | {"document": text, "label": "lease", "id": 1, "A": "", "options": None}])
    assert list(read_questions(str(path))) == [text]


def test_a_cell_may_hold_a_whole_book(tmp_path):
    (path := tmp_path / "q.csv").write_text(f'document,question,answer\n"{prose(9000)}",Who?,007\n')
    assert read_questions(str(path)) == {prose(9000): [Question("Who?", ("007",))]}


def test_a_document_far_over_the_length_is_refused_with_no_tokenizer(path):
    write_lines(path, [ROWS[0], ROWS[0] | {"document": prose(9000)}])
    with pytest.raises(DopeError, match="Document 2 .* far more than 4,096 tokens"):
        QuestionPrompts(None, Options.parse({"questions": path, "length": "4k"}))
