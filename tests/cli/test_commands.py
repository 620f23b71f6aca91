"""The command line, in real processes where the process matters, and otherwise in this one."""

import html
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import masked_reliability as mr
from masked_reliability.bayes.options import BAYES_ESTIMATORS
from masked_reliability.cli import cache, main
from masked_reliability.fitting.criteria import CRITERIA
from masked_reliability.inference.intervals.methods import METHODS

LOG = "Hours,Status,Cause\n10,F,seal\n20,F,fan\n30,F,seal\n40,S,\n"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, quick_compiler):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(mr.__file__).parents[1]))
    Path("log.csv").write_text(LOG)


def process(line, before="", **environment):
    code = f"import sys\n{before}\nfrom masked_reliability.cli import cache, main; main()"
    command = [sys.executable, "-c", code, *shlex.split(line)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def call(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code == 2 else result.stdout


def test_help_does_not_load_jax():
    done = process("fit --help", "sys.modules['jax'] = sys.modules['pandas'] = None")
    assert (done.returncode, "--b-life" in done.stdout) == (0, True)


def test_the_choices_that_help_lists_are_the_librarys():
    choices = {p.name: set(getattr(p.type, "choices", ())) for p in main.commands["fit"].params}
    assert choices["interval"] == set(METHODS)
    assert choices["estimator"] == {*CRITERIA, *BAYES_ESTIMATORS}


@pytest.mark.slow
def test_the_cache_is_used_and_is_harmless_when_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def fit(folder, before=""):
        done = process(
            "fit log.csv --model exponential --json", before, MASKED_RELIABILITY_CACHE=str(folder)
        )
        assert (done.returncode, done.stderr) == (0, "")
        assert json.loads(done.stdout)["params"] == {"rate": pytest.approx(0.03)}

    fit(tmp_path / "cache")
    assert list((tmp_path / "cache").iterdir())
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:200])
    fit(tmp_path / "cache")
    unwritable = {"MASKED_RELIABILITY_CACHE": str(tmp_path / "log.csv" / "cache")}
    assert CliRunner(env=unwritable).invoke(main, "fit log.csv --model exponential").exit_code == 0


def test_the_cache_is_pruned_and_private(tmp_path, monkeypatch):
    folder, settings = tmp_path / "cache", {}
    folder.mkdir(mode=0o700)
    names = [f"jit_loop-{digit * 64}-cache" for digit in "123"]
    for age, name in enumerate([*names, "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    monkeypatch.setenv("MASKED_RELIABILITY_CACHE", str(folder))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    config = SimpleNamespace(
        values={"jax_compilation_cache_dir": None}, update=settings.__setitem__
    )
    monkeypatch.setattr("jax.config", config)
    assert cache.use_cache() is None
    assert sorted(path.name for path in folder.iterdir()) == [*names[:2], "notes.txt"]
    assert settings["jax_compilation_cache_dir"] == str(folder.resolve())
    settings.clear()
    folder.chmod(0o770)
    assert "Others can write" in cache.use_cache()
    assert not settings


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [("log.csv --plot a.png", "matplotlib", "plot"), ("log.xlsx", "openpyxl", "excel")],
)
def test_a_missing_extra_says_what_to_install(line, module, extra):
    pd.read_csv("log.csv").to_excel("log.xlsx", index=False)
    done = process(f"fit {line}", f"sys.modules[{module!r}] = None")
    assert (done.returncode, done.stdout) == (2, "")
    assert f"[{extra}]" in done.stderr
    assert "Traceback" not in done.stderr


def test_fit_with_lives_a_saved_file_and_a_plot():
    line = "fit log.csv --family exponential --b-life 10 --json --save fit.json --plot fit.png"
    result = json.loads(call(line))
    assert result["params"] == pytest.approx({"rate_1": 0.01, "rate_2": 0.02})
    assert result["se"] == pytest.approx({"rate_1": 0.01, "rate_2": 0.02 / np.sqrt(2)}, rel=1e-4)
    lives = {row["of"]: row["estimate"] / -np.log(0.9) for row in result["b_lives"]}
    assert lives == pytest.approx({"system": 100 / 3, "fan": 100, "seal": 50})
    assert mr.load("fit.json").loglik == result["loglik"]
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in call(line, 2)
    assert "named twice" in call("fit log.csv --save log.csv --force", 2)


def test_defaults_and_exit_codes():
    Path("few.csv").write_text("age,event\n2,1\n1,0\n3,0\n4,0\n5,0\n")
    shown = call("fit few.csv")
    assert all(words in shown for words in ("time from 'age'", "single('weibull')", "1.602"))
    assert json.loads(call("fit few.csv --fixed shape=1 --json"))["params"][
        "scale"
    ] == pytest.approx(15)
    assert "boundary" in call("fit few.csv --bounds shape=2:")
    Path("none.csv").write_text("t,omega\n5,right\n")
    result = json.loads(call("fit none.csv --json", 1))
    assert (result["status"], result["se"]["shape"]) == ("no_maximum", None)
    ranked = json.loads(call("compare few.csv --model weibull,exponential --json"))
    assert [row["model"] for row in ranked] == ["exponential", "weibull"]


def test_with_no_failures_the_axes_are_about_the_limit(monkeypatch):
    """Thirty units pass 1000 hours, so the rate is at most -log(0.05) / 30000."""
    drawn, rate = {}, -np.log(0.05) / 30000
    monkeypatch.setattr("masked_reliability.plots.sheets.write", lambda _, new: drawn.update(new))
    Path("none.csv").write_text("t,omega,count\n1000,right,30\n")
    call("fit none.csv --model exponential --b-life 10 --side lower --plot none.png", 1)
    axes = {title: draw(ax=Figure().add_subplot()) for title, draw in drawn.items()}
    for title in ("Probability plot", "Survival", "Hazard"):
        assert -np.log(0.9) / rate < axes[title].get_xlim()[1] < 2000
    low, high = axes["Probability plot"].get_ylim()
    assert 100 * rate / 2 < low < 1000 * rate < high < 1
    assert axes["Hazard"].get_ylim()[1] == pytest.approx(1.35 * rate, rel=1e-3)


def test_an_error_names_the_option_that_mends_it():
    Path("codes.csv").write_text("t,status\n1,0\n3,1\n")
    assert "--codes 0=exact,1=right" in call("fit codes.csv", 2)
    result = json.loads(call("fit codes.csv --codes 0=exact,1=right --model exponential --json"))
    assert result["params"]["rate"] == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.csv", "does not exist"),
        ("fit log.csv --model wiebull", "Did you mean 'weibull'"),
        ("fit log.csv --family weibull,gamma,gamma", "3 components"),
        ("fit log.csv --fixed shape_9=1", "Unknown parameter"),
        ("fit log.csv --fixed shape_1", "NAME=VALUE"),
        ("fit log.csv --structure k-out-of-n", "fails_after"),
        ("fit log.csv --estimator lse", "--estimator mle"),
        ("fit log.csv --plot fit.doc", "picture format"),
        ("fit log.csv --save nowhere/fit.json", "folder does not exist"),
        ("fit log.csv --report fit.pdf", "end in .html"),
        ("fit log.csv -o fit.doc", "Cannot write a table"),
        ("fit log.csv --reliability 5,-1", "--reliability takes times of 0 or more"),
        ("fit log.csv --forecast 1,000", "cannot group thousands"),
        ("fit log.csv --given 5", "--given needs --b-life"),
        ("fit log.csv --ages 5", "Add --forecast"),
        ("fit log.csv --at load=2", "each of the model's covariates"),
        ("fit log.csv --goodness-of-fit adx", "Did you mean 'ad'"),
        ("fit log.csv --draws 100", "or prior={} for a flat one"),
        ("fit log.csv --reps 100", "--reps has no effect"),
        ("fit log.csv --until 5 --given 9", "--until is a whole age"),
        ("study --theta 1,2 -n 5 --reps 2 --quantity B10", "Cannot read the quantity"),
        ("simulate --theta 1,2,3 -n 5", "numbers"),
        ("simulate --theta 1,2 -n 5 --observe 'open(1)'", "Cannot read the scheme"),
        ("study log.csv", "not TOML"),
        ("study --theta 1,2 -n 5", "--reps"),
    ],
)
def test_mistakes(line, message):
    assert message in call(line, 2)


def test_a_wrong_level_is_blamed_on_the_option_that_gave_it():
    Path("makers.csv").write_text("Hours,Status,Maker\n10,F,A\n30,F,A\n20,F,B\n80,S,B\n")
    message = call("fit makers.csv --covariates Maker --at Maker=C", 2)
    assert "--at gives Maker = 'C'" in message


def test_simulated_names_stay_text():
    text = call("simulate --family exponential --theta 1,2 -n 30 --names '=sum(1),fan' --seed 4")
    expected = mr.simulate(mr.series("exponential", 2), [1, 2], 30, seed=4)
    assert ",=" not in text
    data = mr.read_data(io.StringIO(text))
    assert data.components == ("=sum(1)", "fan")
    np.testing.assert_allclose(data.t, expected.t)
    np.testing.assert_array_equal(data.candidates, expected.candidates)
    Path("log.csv").write_text(LOG.replace("fan", "\x1b[31mfan"))
    assert "\\x1b[31mfan" in call("fit log.csv --family exponential")


def test_studies_from_options_and_from_a_file():
    call("study --model exponential --theta 2 -n 50 --reps 40 --save study.json --plot study.svg")
    Path("grid.toml").write_text('model = "exponential"\ntheta = [[2], [5]]\nn = 50\nreps = 40\n')
    call("study grid.toml -o grid.csv")
    mean = mr.load("study.json").estimates.mean()
    np.testing.assert_allclose(pd.read_csv("grid.csv")["mean"], [mean, 2.5 * mean])
    Path("grid.toml").write_text("maskng = 0.2")
    assert "Did you mean 'masking'" in call("study grid.toml", 2)
    assert list(json.loads(call("models --json"))) == mr.list_models()


def test_a_study_file_gives_covariates_their_values():
    columns = {"load": [0, 1, 1, 0] * 5, "maker": [*"ABCAB"] * 4, "volts": [*range(1, 21)]}
    Path("study.toml").write_text(
        'family = "exponential"\ntheta = [2, 0.5, 0.1, 0.2, 0.3]\nn = 20\nreps = 4\n[covariates]\n'
        'load = {load}\nmaker = {maker}\n"log(volts)".volts = {volts}'.format(**columns)
    )
    call("study study.toml --save study.json")
    model = mr.single("exponential", covariates=["load", "maker", "log(volts)"])
    study = mr.monte_carlo(model, [2, 0.5, 0.1, 0.2, 0.3], 20, 4, seed=0, covariates=columns)
    np.testing.assert_allclose(mr.load("study.json").estimates, study.estimates)


def test_a_jaxopt_solver_is_known_in_a_new_process():
    before = "import jaxopt, masked_reliability.solvers.methods as m; m.method_name(jaxopt.LBFGS)"
    assert process("--help", before).returncode == 0


def test_answers_and_their_table():
    line = "fit log.csv --model exponential --reliability 50 --given 20 --forecast 10 --side lower"
    result = json.loads(call(f"{line} --json -o answers.csv"))
    lower = np.exp(-0.9 * np.exp(1.6448536 / np.sqrt(3)))
    row = {"t": 50, "estimate": np.exp(-0.9), "lower": lower, "upper": 1}
    assert result["reliability"][0].pop("of") == "system"
    assert result["reliability"] == [pytest.approx(row, rel=1e-4)]
    table = pd.read_csv("answers.csv", index_col="table")
    np.testing.assert_allclose(table["estimate"], [0.03, np.exp(-0.9), -np.expm1(-0.3)], rtol=1e-5)
    shown = call(line)
    assert "(hours), given survival to 20" in shown
    assert "95% upper" not in shown


@pytest.mark.slow
def test_names_stay_text_in_tables_and_on_the_page():
    names = ["=sum(1)", "<img src=x onerror=alert(1)>"]
    Path("log.csv").write_text(LOG.replace("seal", names[0]).replace("fan", names[1]))
    line = "fit log.csv --family exponential --mean-life --importance 9 --incidence 9 --forecast 9"
    call(f"{line} -o out.xlsx --report out.html")
    sheet = openpyxl.load_workbook("out.xlsx")["mean_life"]
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    lives = {row[0]: row[1] for row in sheet.iter_rows(min_row=2, values_only=True)}
    assert lives == pytest.approx({"system": 100 / 3, names[0]: 50, names[1]: 100}, rel=1e-5)
    page = Path("out.html").read_text(encoding="utf-8")
    assert names[1] not in page
    for words in (names[1], "time from 'Hours'", "converged: ", "Mean life (hours)"):
        assert html.escape(words) in page
    assert re.findall(r'(?:src|href)="([^,"]*)', page) == 8 * ["data:image/png;base64"]
    call(f"{line} -o out.csv")
    assert set(pd.read_csv("out.csv")["of"]) == {"system", "'=sum(1)", names[1]}


@pytest.mark.slow
def test_a_categorical_covariate():
    Path("makers.csv").write_text("Hours,Status,Maker\n10,F,A\n30,F,A\n20,F,B\n80,S,B\n")
    line = "fit makers.csv --model exponential --covariates Maker --reliability 10 --forecast 10"
    result = json.loads(call(f"{line} --at Maker=A --json"))
    assert result["reliability"][0]["estimate"] == pytest.approx(np.exp(-0.5), rel=1e-5)
    assert result["forecast"][0]["expected"] == pytest.approx(-np.expm1(-0.1), rel=1e-5)
    assert "only the levels A, B" in call(f"{line} --at Maker=C", 2)


def test_the_restricted_mean_aicc_and_goodness_of_fit():
    line = "fit log.csv --model exponential --until 50 --goodness-of-fit ks,ad --reps 19 --seed 3"
    result, data = json.loads(call(f"{line} --json")), mr.read_data("log.csv")
    assert result["restricted_mean_life"][0]["estimate"] == pytest.approx(-np.expm1(-1.5) / 0.03)
    assert result["aicc"] == pytest.approx(-2 * (3 * np.log(0.03) - 3) + 2 + 4 / 2)
    test = mr.fit(mr.single("exponential"), data).goodness_of_fit("ks", reps=19, seed=3)
    # The greatest gap is just before the first failure.
    row = {"test": "ks", "statistic": pytest.approx(-np.expm1(-0.3)), "p_value": test.p_value}
    assert result["goodness_of_fit"][0] == row
    assert all(words in call(line) for words in ("AICc", "p_value", "by the log-Wald method"))


def test_limits_on_a_bound_are_the_profiles_and_say_so():
    line = "fit log.csv --model exponential --bounds rate=0.05: --reliability 10"
    assert "by the profile method" in call(line)
    assert json.loads(call(f"{line} --json"))["interval_methods"]["reliability"] == ["profile"]


def test_a_study_file_with_quantities_intervals_and_estimators():
    Path("study.toml").write_text(
        'model = "exponential"\ntheta = { slow = [2], fast = [4] }\nn = 20\nreps = 10\n'
        'estimator = ["mle", "lse"]\nintervals = ["log-wald"]\nlevel = 0.8\nover = "all"\n'
        'quantities = { B10 = "quantile(0.1)" }\nobserve = { late = "right_censor(quantile=0.9)" }'
    )
    call("study study.toml -o table.csv --plot table.png")
    table, expected = (
        pd.read_csv("table.csv"),
        mr.sweep(
            mr.single("exponential"),
            {"slow": [2], "fast": [4]},
            20,
            10,
            seed=0,
            estimator=["mle", "lse"],
            intervals=["log-wald"],
            level=0.8,
            over="all",
            quantities={"B10": mr.quantity.quantile(0.1)},
            observe={"late": mr.observe.right_censor(quantile=0.9)},
        ),
    )
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
