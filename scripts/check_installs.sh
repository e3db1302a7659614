#!/usr/bin/env bash
# Install the committed tree in each supported way, run the main job from another folder, and uninstall.
#
#   scripts/check_installs.sh        wheel, sdist, editable and git+file
#   scripts/check_installs.sh ends   the tests, at the dependency versions in scripts/other-ends.txt
#
# The first form borrows torch and the other dependencies from $VENV (run `make setup` first), and uses
# MATH if DOPE_BENCH_MATH is set, else generated problems. The second builds $ENDS_VENV with $PYTHON.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cd "$root"
export HF_HUB_OFFLINE=1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if [ "${1:-}" = ends ]; then
  shift
  ends=${ENDS_VENV:-$work/ends}
  [ -d "$ends" ] || "${PYTHON:-python3}" -m venv "$ends"
  "$ends/bin/python" -m pip install --quiet --constraint scripts/other-ends.txt --editable ".[dev]"
  "$ends/bin/python" -m pytest "$@"
  exit
fi

base=$(cd "${VENV:-.venv}" && pwd)/bin/python
venv=$work/venv
pip() { "$base" -m pip --quiet --python "$venv/bin/python" "$@"; }
site_of() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
fingerprint() { (cd "$venv" && find . -name __pycache__ -prune -o -type f -print0 | sort -z | xargs -0 cksum); }

# A venv with its own pip and lm-eval, which sees the other dependencies through links.
make_venv() {
  "$base" -m venv "$venv"
  local borrowed=$work/site-packages # Under another name, dill would try to pickle whole libraries.
  mkdir "$borrowed"
  for entry in "$(site_of "$base")"/*; do
    case ${entry##*/} in
      *dope_bench* | lm_eval* | pip | pip-* | __pycache__ | *.pth) ;;
      *) ln -s "$entry" "$borrowed/" ;;
    esac
  done
  echo "$borrowed" >"$(site_of "$venv/bin/python")/borrowed.pth"
  pip install --no-deps --no-compile --constraint constraints.txt lm-eval
}

# Each run starts with an empty cache, so it fetches the haystack by itself.
main_job() {
  local folder=$work/job-$1 math=micl_synth_4k
  [ -z "${DOPE_BENCH_MATH:-}" ] || math=micl_math_4k
  mkdir "$folder"
  (
    cd "$folder"
    export DOPE_BENCH_CACHE=$folder/cache PATH=$venv/bin
    dope-bench --version || exit
    lm_eval --model dope --model_args "pretrained=$work/tiny" --tasks "nih_noisy_1k,$math" \
      --limit 1 --gen_kwargs max_gen_toks=4 --output_path out || exit
    python - <<'PYTHON'
import json, pathlib
[path] = pathlib.Path("out").rglob("results*.json")
heads = json.loads(path.read_text())["config"]["dope"]["heads"]
assert [len(names) for names in heads.values()] == [5, 5, 5], heads
PYTHON
  ) >"$folder/log" 2>&1 || { cat "$folder/log"; exit 1; }
}

check() {
  local name=$1
  shift
  fingerprint >"$work/before"
  pip install --no-deps "$@"
  main_job "$name"
  pip uninstall --yes dope-bench
  fingerprint | diff "$work/before" -
  "$venv/bin/python" -I -c 'import lm_eval.models, lm_eval.api.registry as r
assert "hf" in r.model_registry and "dope" not in r.model_registry'
  echo "$name: ran the main job; uninstalling left every other file as it was"
}

git clone --quiet "$root" "$work/source"
"$base" -m build --outdir "$work/dist" "$work/source" >/dev/null # The wheel is built from the sdist.
"$base" -c 'import pathlib, sys, tests.tiny; tests.tiny.save_tiny(pathlib.Path(sys.argv[1]))' "$work/tiny"
make_venv

check wheel "$work"/dist/*.whl
check sdist "$work"/dist/*.tar.gz
check editable --editable "$work/source"
check git "git+file://$work/source"
