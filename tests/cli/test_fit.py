"""`bayespar fit` and `compare` give the reference values, and name mistakes in flags."""

import re
from pathlib import Path

import pandas as pd
import pytest

import bayespar as bp

FORMULA = '--formula "CRIME ~ INC + HOVAL"'
FIT = f"fit columbus.csv {FORMULA}"
GAL = f"{FIT} --weights columbus.gal"


def rewrite_header(header):
    lines = Path("columbus.gal").read_text().splitlines()
    Path("other.gal").write_text("\n".join([header, *lines[1:]]) + "\n")


@pytest.mark.parametrize(
    ("flags", "entry"),
    [
        ("--weights columbus.gal --model lag --id NEIG", "columbus_lag"),
        ("--weights columbus.gal --model error", "columbus_error"),
        ("--weights columbus.gal --model durbin", "columbus_lag_durbin"),
        ("--weights columbus.gal --model error --durbin INC,HOVAL", "columbus_error_durbin"),
        ("--weights columbus.gal --model sac --error-weights columbus.gal", "columbus_sac"),
        ("--weights columbus.gal --model sma", "columbus_sma"),
        ("--weights columbus.gal --model car --scale none", "columbus_car_binary"),
        ("--weights columbus.gal --model dcar --coords x,y", "columbus_dcar"),
        ("--weights knn:3 --coords X,Y", "columbus_lag_knn3"),
    ],
)
def test_json_holds_the_reference_fit(run, reference, flags, entry):
    found, expected = run(f"{FIT} {flags} --json").json, reference[entry]
    assert found["params"] == pytest.approx(expected["params"], rel=1e-4)
    assert found["llf"] == pytest.approx(expected["llf"], abs=1e-5)
    assert list(found["bse"]) == list(found["params"])


def test_the_tables_show_estimates_impacts_and_tests(run, reference):
    done = run(f"{GAL} --cov expected")
    assert re.search(r"rho +0\.4310 +0\.1177", done.out)
    assert f"{reference['columbus_lag']['impacts']['total']['INC']:.4f}" in done.out
    assert "Moran" in done.out


def test_a_missing_standard_error_is_null_and_its_warning_is_kept(run):
    done = run(f"{GAL} --model dcar --coords X,Y --region box --json")
    assert done.json["bse"]["delta[0-90]"] is None
    assert done.json["warnings"]
    assert all(f"warning: {text}" in done.err for text in done.json["warnings"])


def test_a_spreadsheet_export_gives_the_same_json(run):
    data = pd.read_csv("columbus.csv").sort_values("INC").rename(columns=lambda c: f" {c.title()} ")
    text = "Columbus\n\n" + data.to_csv(sep=";", decimal=",", index=False)
    Path("export.csv").write_text(text, encoding="utf-8-sig", newline="\r\n")
    flags = f"{FORMULA} --weights columbus.gal --model dcar --coords X,Y --json"
    clean, messy = run(f"fit columbus.csv {flags}").json, run(f"fit export.csv {flags}").json
    assert messy["params"] == pytest.approx(clean["params"], rel=1e-7)


def test_a_stray_word_matters_only_in_a_column_that_is_used(run):
    data = pd.read_csv("columbus.csv").astype({"HOVAL": object})
    data.loc[3, "HOVAL"] = "refused"
    data.to_csv("columbus.csv", index=False)
    assert "--missing refused" in run(GAL).error
    assert "--drop-missing" in run(f"{GAL} --missing refused").error
    assert run(f"{GAL} --missing refused --drop-missing --json").json["nobs"] == 48
    assert run('fit columbus.csv --formula "CRIME ~ INC" --model ols --json').json["nobs"] == 49


@pytest.mark.parametrize("header", ["49", "0 49 columbus CODE"])
def test_ids_are_never_guessed(run, reference, header):
    rewrite_header(header)
    message = run(f"{FIT} --weights other.gal").error
    assert "--id (its ids fit NEIG, POLYID)" in message
    assert "--positions 1" in message
    for remedy in ("--id neig", "--positions 1"):
        found = run(f"{FIT} --weights other.gal {remedy} --json").json
        assert found["llf"] == pytest.approx(reference["columbus_lag"]["llf"])


def test_an_id_that_contradicts_the_weights_file_is_refused(run):
    assert "Use --id NEIG" in run(f"{GAL} --id POLYID").error


def test_part_of_the_region_needs_the_flag_that_the_message_names(run):
    pd.read_csv("columbus.csv").head(40).to_csv("columbus.csv", index=False)
    assert "--subset" in run(GAL).error
    assert run(f"{GAL} --subset --json").json["nobs"] == 40


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('fit columbus.csv --formula "CRIME ~ INCOM" --model ols', "Did you mean 'INC'"),
        ('fit columbus.csv --formula "CRIME" --model ols', "y ~ x1 + x2"),
        (f"fit absent.csv {FORMULA} --model ols", "absent.csv"),
        (FIT, "needs --weights"),
        (f"{GAL} --id NEIGH", "Did you mean 'NEIG'"),
        (f"{GAL} --model lga", "not one of ols, lag"),
        (f"{GAL} --modle lag", "Try --model"),
        (f"{GAL} --model dcar", "--coords X,Y"),
        (f"{GAL} --scale rows", "--scale rows is unknown"),
        (f"{GAL} --directions 3", "--directions does not apply"),
        (f"{GAL} --draws 10", "--draws needs --sample"),
        (f"{GAL} --sample --draws 0", "--draws 0 must be"),
        (f"{GAL} --sample --prior rho=Normal(1)", "Cannot read --prior"),
        (f"{GAL} --decay 0.5", "only for knn"),
        (f"{GAL} --sheet A", "--sheet does not apply"),
        (f"{FIT} --weights quen", "neither a file nor a rule"),
        (f"{FIT} --weights queen", "need polygons"),
        (f"{FIT} --weights knn", "knn:8"),
        (f"{FIT} --weights delaunay", "--coords"),
        (f"{FIT} --weights knn:3 --coords X,Y --model car", "--symmetric"),
        (f"{FIT} --weights grid:6x8", "49 rows and the weights 48"),
        (f"compare columbus.csv {FORMULA} --model ols", "two or more"),
    ],
)
def test_a_mistake_gets_one_message_in_flags(run, line, words):
    message = run(line).error
    assert words in message
    assert not re.search(r"Traceback|Weights[.(]|bayespar\.", message)


def test_a_prior_moves_the_mode(run):
    found = run(f"{GAL} --method map --prior rho=Uniform(lower=0.6,upper=0.9) --json").json
    assert found["params"]["rho"] == pytest.approx(0.6, abs=1e-4)


def test_a_posterior_is_reported_under_a_fits_names(run, reference):
    found = run(f"{GAL} --sample --method exact --priors diffuse --seed 1 --json").json
    expected = reference["columbus_lag"]
    # Four standard errors of 4,000 independent draws.
    assert found["params"]["rho"] == pytest.approx(
        expected["posterior_rho_diffuse"]["mean"], abs=0.01
    )
    assert found["bse"]["rho"] == pytest.approx(expected["posterior_rho_diffuse"]["sd"], abs=0.007)
    assert found["llf"] == pytest.approx(expected["llf"])


def test_a_fit_that_did_not_converge_is_printed_with_a_failing_code(run, monkeypatch):
    monkeypatch.setattr(bp.Fit, "converged", False)
    done = run(GAL)
    assert done.code == 3
    assert re.search("Converged +NO", done.out)


def test_models_and_their_saved_fits_compare_alike(run, reference):
    flags = f"{FORMULA} --weights columbus.gal --coords X,Y"
    direct = run(f"compare columbus.csv {flags} --model car,dcar --json").json
    gain = reference["columbus_dcar"]["llf"] - reference["columbus_car"]["llf"]
    assert direct["models"]["dcar"]["lr"] == pytest.approx(2 * gain, abs=1e-5)
    for name in ("car", "dcar"):
        run(f"fit columbus.csv {flags} --model {name} --save {name}.nc")
    assert run("compare car.nc dcar.nc --json").json == direct


def test_posteriors_compare_by_leave_one_out(run):
    flags = "--weights columbus.gal --model lag,error --sample --method exact --seed 1"
    assert re.search(
        r"elpd.*\n(lag|error) +-18\d\.", run(f"compare columbus.csv {FORMULA} {flags}").out
    )


@pytest.mark.slow
def test_the_demo_compares_car_with_dcar(run, reference):
    done = run("demo --report demo.html")
    assert done.code == 0
    for entry in ("columbus_car", "columbus_dcar"):
        assert f"{reference[entry]['llf']:.4f}" in done.out
    assert re.search(r"P\(difference > 0\) = 0\.9", done.out)
    assert "AIC prefers DCAR, BIC CAR and LOO DCAR" in done.out
    assert "do not establish a direction" in " ".join(done.out.split())
    assert "delta[0-90]" in Path("demo.html").read_text()
