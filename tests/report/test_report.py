import csv
import html
import json
import os
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import pytest
import torch
from markdown_it import MarkdownIt
from PIL import Image

import dope_bench
from dope_bench.report.plots import PALETTE
from scripts.readme_results import ROOT
from tests.report.runs import cli, make_run, save
from tests.tiny import tiny_model

HOSTILE = '=1+1|</script><script>document.title="x"</script><img src=x>'
HOSTILE += " [a](b) *c* _d_ $\\e$ &lt; \x1b[2J\u202e\ud800\nf"
SHOWN = HOSTILE.replace("\x1b", "\\x1b").replace("\u202e", "\\u202e").replace("\ud800", "\\ud800")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    runs = [
        make_run("dynamic_ntk", 0.5),
        make_run("pi", lambda needle, depth, length: depth >= 89, reply=HOSTILE),
        make_run("dca", 0.75),
        make_run("yarn", 1.0, label=HOSTILE, notes={"tuned": HOSTILE}),
    ]
    assert cli("report", save(folder / "runs", *runs), "--output", folder / "out") == 0
    return folder / "out"


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_command_prints_the_table_and_ends_with_the_page_without_torch(tmp_path):
    save(tmp_path / "runs", make_run(score=0.5), make_run("pi", 0.125, label="pi \x1b[2J 漢"))
    code = (
        "import sys; from dope_bench.cli import main; code = main(['report', 'runs', '--output', 'out']); "
        "sys.exit(code or bool({'torch', 'transformers', 'lm_eval'} & set(sys.modules)))"
    )
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"2  pi \\x1b\[2J \S+ +0\.125 .* -0\.375 .* worse", done.stdout)
    assert done.stdout.splitlines()[-1] == f"Page: {tmp_path.resolve() / 'out' / 'index.html'}"


def test_csv_and_json_hold_the_scores(report):
    expected = [(1.0, 0.5), (0.75, 0.25), (0.5, None), (0.2, -0.3)]
    rows = json.loads((report / "leaderboard.json").read_text())["rows"]
    assert [(row["score"], row["difference"]) for row in rows] == [pytest.approx(pair) for pair in expected]
    assert [row["difference"] for row in read_csv(report / "leaderboard.csv")] == ["0.5", "0.25", "", "-0.3"]


def test_no_csv_field_is_a_formula(report):
    assert read_csv(report / "leaderboard.csv")[0]["label"] == f"'{SHOWN}"
    samples = read_csv(report / "samples.csv")
    assert len(samples) == 400
    assert samples[-1]["reply"] == f"'{SHOWN} pi 9 100"


def test_markdown_renders_foreign_text_literally(report):
    rendered = MarkdownIt().enable("table").render((report / "leaderboard.md").read_text(encoding="utf-8"))
    cells = re.findall(r"<td[^>]*>(.*?)</td>", re.sub("</?strong>", "", rendered))
    assert "<" not in "".join(cells) and "<script" not in rendered and "<a " not in rendered
    assert [html.unescape(cell) for cell in cells[:2]] == [SHOWN.replace("\n", " "), "1.000 ▲"]
    assert (report / re.search(r'<img src="(.*?)"', rendered)[1]).is_file()


def test_the_page_and_the_markdown_open_with_the_winners_line(report):
    line = 'dope_bench.apply(model, method="yarn", target_length="2k")'
    page, text = ((report / name).read_text(encoding="utf-8") for name in ("index.html", "leaderboard.md"))
    assert line in html.unescape(page.partition("<table")[0]) and line in text.partition("| Method")[0]


def test_the_page_has_no_foreign_markup_and_loads_nothing(report):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((report / "index.html").read_text(encoding="utf-8"))
    assert [tag for tag, _ in tags].count("script") == 2
    assert not [tag for tag, given in tags if "src" in given or ("href" in given and tag != "a")]
    links = {given["href"] for _, given in tags if given.get("href", "#")[0] != "#"}
    assert {report / link for link in links} == set(report.rglob("*.*")) - {report / "index.html"}


def test_a_picture_puts_each_score_where_its_length_and_depth_are(tmp_path):
    lengths = range(1024, 41 * 1024, 1024)
    run = make_run(
        score=lambda needle, depth, length: depth < 80 or length <= 30 * 1024, needles=1, lengths=lengths
    )
    assert cli("report", save(tmp_path / "runs", run), "--output", tmp_path) == 0
    picture = Image.open(tmp_path / "heatmaps" / "nih_noisy_2k.png").convert("RGB")
    picture = picture.crop((0, 0, picture.width * 0.91, picture.height))  # leave out the colour scale

    def box(colour):
        wanted = tuple(bytes.fromhex(colour[1:]))
        mask = Image.new("1", picture.size)
        mask.putdata([pixel == wanted for pixel in picture.get_flattened_data()])
        return mask.getbbox()

    (left, top, right, bottom), missed = box(PALETTE[-1]), box(PALETTE[0])
    assert (missed[0] - left) / (right - left) == pytest.approx(30 / 40, abs=0.02)
    assert (missed[1] - top) / (bottom - top) == pytest.approx(8 / 10, abs=0.02)


def test_a_folder_without_runs_is_an_error_even_beside_a_full_one(tmp_path, capsys):
    full = save(tmp_path / "full", make_run())
    for other, message in [
        (save(tmp_path / "empty"), "No runs in or below"),
        (tmp_path / "typo", "does not exist"),
    ]:
        assert cli("report", full, other, "--output", tmp_path / "out") == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


# Runs in a frame's parent, so that the page under test is unchanged and keeps its own security policy.
DRIVER = """<iframe src="index.html" width="%d" height="%d" frameborder="0"></iframe>
<pre id="seen"></pre><script>
onload = () => {
  const view = frames[0], page = view.document, seen = {};
  const all = (selector) => [...page.querySelectorAll(selector)];
  %s
  document.getElementById("seen").textContent = JSON.stringify(seen);
};
</script>"""


def browse(report, folder, script, size=(1280, 720)):
    """What `script` puts into `seen`, with the report's page open in Chromium."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    shutil.copy(report / "index.html", folder)
    (driver := folder / "driver.html").write_text(DRIVER % (*size, script))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--hide-scrollbars"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += [f"--user-data-dir={folder / 'profile'}", "--allow-file-access-from-files"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [chromium, *flags, "--dump-dom", driver.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r'<pre id="seen">(.*?)</pre>', dom, re.DOTALL)[1]))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dope_bench.report.plots.files_of", lambda picture: {"png": b""})
        assert cli("report", ROOT / "results", "--output", folder := tmp_path_factory.mktemp("study")) == 0
    return folder


LAYOUT = """
  const box = (element) => element.getBoundingClientRect();
  const across = (element) => box(element).left >= 0 && box(element).right <= view.innerWidth;
  const first = all("h2, p").filter((element) => across(element) && box(element).bottom <= view.innerHeight);
  seen.first = first.map((element) => element.textContent).join(" ");
  seen.overflow = page.documentElement.scrollWidth - view.innerWidth;
  for (const scroller of all(".scroll:has(.sortable)")) scroller.scrollLeft = 5000;
  seen.hidden = all(".label, .heat button").filter((element) => !across(element)).length;
  seen.cells = all(".heat button").length;
"""


@pytest.mark.parametrize("size", [(1280, 720), (390, 664)])
def test_the_first_screen_has_the_answers_and_no_name_or_cell_is_out_of_sight(study, tmp_path, size):
    seen = browse(study, tmp_path, LAYOUT, size)
    for answer in ("dynamic_ntk leads", "dca (logit_scale=yarn) leads", "a clear loss for dope_all"):
        assert answer in seen["first"]
    assert seen["first"].count("DoPE is not shown to help") == 2
    assert seen["cells"] > 450 and not seen["hidden"] and not seen["overflow"]


COPY = """
  seen.copied = [];
  const clipboard = { writeText: async (text) => seen.copied.push(text) };
  Object.defineProperty(view.navigator, "clipboard", { value: clipboard });
  for (const button of all(".apply button")) button.click();
"""


def test_the_copied_apply_line_runs_and_is_the_readmes(study, tmp_path):
    line = browse(study, tmp_path, COPY)["copied"][-1]
    model, tokens = tiny_model(max_position_embeddings=8192), torch.arange(40)[None]
    before = model(tokens).logits
    [readmes] = re.findall(r"^dope_bench\.apply\(.*?\)", (ROOT / "README.md").read_text(), re.MULTILINE)
    logits = []
    for text in (line, readmes):
        with eval(text, {"dope_bench": dope_bench, "model": model}):
            logits.append(model(tokens).logits)
    assert logits[0].equal(logits[1]) and not logits[0].allclose(before, atol=1e-3)


def test_the_page_says_what_a_label_hides_and_shows_a_drop_as_negative(study):
    page = html.unescape((study / "index.html").read_text(encoding="utf-8"))
    assert "chosen by extend is dope_all (on self_extend, L11H0, group_size=6, logit_scale=1.143)" in page
    assert "-0.640 [" in page and "+0.640" not in page
    assert "random heads" not in page.partition("<nav>")[0] + page.split('id="section-5"')[1].split("<img")[0]
    assert "DOPE_BENCH_MATH" in page


INTERACT = """
  const table = page.querySelector("#section-1 .sortable");
  const click = (title) => {
    [...table.querySelectorAll("th button")].find((button) => button.textContent === title).click();
    return [...table.querySelectorAll("td.label button")].map((cell) => cell.textContent.slice(0, 3));
  };
  seen.orders = ["recall", "recall", "Method", "vs dynamic_ntk", "vs dynamic_ntk"].map(click);
  page.querySelector('.heat [title^="pi, depth 89%"]').click();
  seen.open = page.querySelector("dialog").open;
  const replies = () => all("dialog pre").filter((pre) => pre.offsetHeight).map((pre) => pre.textContent);
  seen.replies = replies();
  seen.injected = all("img, dialog script").length;
  page.querySelector("dialog form button").click();
  table.querySelector('[title="pi"]').click();
  page.querySelector("dialog input").click();
  seen.wrong = replies().map((reply) => Number(reply.split(" ").pop()));
"""


def test_a_browser_sorts_the_table_and_opens_and_filters_the_replies(report, tmp_path):
    seen = browse(report, tmp_path, INTERACT)
    assert (len(seen["wrong"]), max(seen["wrong"])) == (80, 78)
    assert seen["orders"] == [
        ["=1+", "dca", "dyn", "pi"],
        ["pi", "dyn", "dca", "=1+"],
        ["=1+", "dca", "dyn", "pi"],
        ["=1+", "dca", "pi", "dyn"],
        ["pi", "dca", "=1+", "dyn"],
    ]
    assert seen["open"] and not seen["injected"]
    assert seen["replies"] == [f"{SHOWN} pi {needle} 89" for needle in range(10)]
