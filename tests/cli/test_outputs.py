"""No output replaces an input or another output, and no failure to read or write ends in a traceback."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from support import EXAMPLES, ROOT

import pccdsl

MODEL, DATA = EXAMPLES / "diagnostic.pcc", EXAMPLES / "diagnostic.csv"
FIT, TRAITS = (ROOT / f"tests/results/saved/format1_{name}.json" for name in ("diagnostic", "traits"))
LOISY = [EXAMPLES / "loisy_reference.txt", "2 8 31.5 40.5 12 2", "--method", "ialk"]
LOGLIK = "-315.00463"
needs_full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no /dev/full")


@pytest.fixture
def precious(tmp_path, monkeypatch):
    """The file ~/v.csv, which must come through the test unchanged."""
    monkeypatch.setenv("HOME", str(tmp_path))
    shutil.copyfile(DATA, tmp_path / "v.csv")
    yield tmp_path / "v.csv"
    assert (tmp_path / "v.csv").read_bytes() == DATA.read_bytes()


@pytest.fixture
def redirect(capsys):
    """Replaces sys.stdin or sys.stdout by a file, as a shell would."""
    standard_input, opened = sys.stdin, []

    def redirect(name, file, mode):
        opened.append(None if file is None else open(file, mode))  # noqa: SIM115
        setattr(sys, name, opened[-1])

    yield redirect
    sys.stdin = standard_input  # capsys puts sys.stdout back.
    for stream in filter(None, opened):
        stream.close()


@pytest.mark.parametrize("source", ["~/v.csv", "v.csv", "soft.csv", "hard.csv", "-"])
@pytest.mark.parametrize("target", ["~/v.csv", "soft.csv", "hard.csv"])
def test_data_are_safe_under_any_name(run, precious, redirect, source, target):
    os.symlink(precious, "soft.csv")
    os.link(precious, "hard.csv")
    redirect("stdin", precious, "r")
    assert "would be lost" in run("fit", MODEL, source, "--out", target, status=2).stderr


@pytest.mark.parametrize("source", ["~/v.csv", "-"])
@pytest.mark.parametrize(
    "command",
    [
        "fit @ d --save",
        "fit m @ --report",
        "sensitivity m @ --out",
        "sample m @ --save-draws",
        "impute m @ --out",
        "prob f --data @ --out",
        "nlcom @ e --out",
        "predict f @ --out",
        "margins f --data @ --out",
        "profile f w --data @ --out",
        "effects f --data @ --out",
        "age build d --var-info @ --save",
        "age select d --var-info @ --out",
        "age estimate f c --prior @ --report",
        "age stages f --prior @ --out",
        "age evaluate f @ --out",
        "age information f --prior @ --out",
        "age evidence f @ --ages 1 --out",
        "age prior @ --out",
        "demography estimate r @ --method ialk --save",
        "demography estimate r s --method bayes --candidates @ --out",
        "demography lifetable f --ages 1 --data @ --out",
        "demography cemetery @ --report",
        "demography cemetery f --classes @ --out",
    ],
)
def test_every_command_guards_its_inputs(run, precious, redirect, command, source):
    redirect("stdin", precious, "r")
    assert "would be lost" in run(*command.replace("@", source).split(), "v.csv", status=2).stderr


def test_python_functions_that_read_and_write_guard_their_inputs(precious):
    with pytest.raises(pccdsl.Error, match="would be lost"):
        pccdsl.age.estimate(pccdsl.load(TRAITS), "~/v.csv", report=precious)
    with pytest.raises(pccdsl.Error, match="would be lost"):
        pccdsl.demography.estimate(precious, "1 2", "ialk", save="~/v.csv")


@pytest.mark.parametrize(
    "flags",
    [
        "sample --out new.csv --save-draws new.csv",
        "fit --out new.csv --save ~/new.csv",
        "fit --plot new.svg --report dangling",
        "fit --save v.csv --report hard",
    ],
)
def test_two_outputs_are_never_one_file(run, precious, flags):
    os.symlink("new.svg", "dangling")
    os.link(precious, "hard")
    assert "two outputs" in run(*flags.split(), MODEL, DATA, status=2).stderr


@pytest.mark.parametrize("arguments", [[DATA, "--out", "v.csv"], ["v.csv"]])
def test_standard_output_is_an_output_too(run, precious, redirect, arguments):
    redirect("stdout", precious, "a")
    assert "standard output goes to" in run("fit", MODEL, *arguments, status=2).stderr


def test_post_needs_a_file(run, redirect):
    redirect("stdin", FIT, "r")
    assert "must be a file" in run("nlcom", "-", "a: {sens}", "--post", status=2).stderr
    assert not os.listdir()


@pytest.mark.parametrize("name", ["~nobody9/x.csv", "x" * 300 + ".csv", "x" * 300 + "/x.csv", "loop.csv", "file/x.csv"])
def test_odd_paths_get_an_error_that_names_them(run, diagnostic_fit, name):
    os.symlink("loop.csv", "loop.csv")
    Path("file").touch()
    for arguments in (
        ["fit", MODEL, name],
        ["fit", name, DATA],
        ["fit", MODEL, DATA, "--out", name],
        ["prob", name],
        ["age", "stages", TRAITS, "--prior", name],
    ):
        assert name in run(*arguments, status=2).stderr
    for use in (diagnostic_fit.save, diagnostic_fit.report, diagnostic_fit.predict, pccdsl.load):
        for odd in (name, name + "\0"):
            with pytest.raises(pccdsl.Error, match=name):
                use(odd)


def test_home_is_understood_everywhere(run, precious):
    run("examples", "~/copies (1)")
    assert "lsens" in run("compile", "~/copies (1)/diagnostic.pcc").stdout
    Path("prior.csv").write_text("age,density\n0,1\n20,1\n")
    assert json.loads(run("age", "stages", TRAITS, "--prior", "~/prior.csv", "--json").stdout)["rows"]


def test_closed_standard_input(run, redirect):
    redirect("stdin", None, "r")
    assert "standard input is closed" in run("fit", MODEL, "-", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["fit", MODEL, DATA, "--save"], 0),
        (["fit", MODEL.read_text().replace(" exact", " exact iterate(1)"), DATA, "--json", "--out"], 3),
        (["demography", "estimate", *LOISY, "--show-model", "--out"], 0),
        (["predict", FIT, DATA, "--out"], 0),
    ],
    ids=["fit", "not converged", "demography", "predict"],
)
def test_closed_pipe_costs_no_file_warning_or_status(run, redirect, arguments, status):
    reading, writing = os.pipe()
    os.close(reading)
    redirect("stdout", writing, "w")
    done = run(*arguments, "kept.csv", status=status)
    assert os.path.getsize("kept.csv")
    assert ("not_converged" in done.stderr) == (status == 3)


@needs_full_disk
@pytest.mark.parametrize(
    "arguments", [["fit", MODEL, DATA, "--save"], ["demography", "estimate", *LOISY, "--show-model", "--out"]]
)
def test_files_are_written_although_printing_fails(run, redirect, arguments):
    redirect("stdout", "/dev/full", "w")
    assert "standard output cannot be written: No space" in run(*arguments, "kept.csv", status=2).stderr
    assert os.path.getsize("kept.csv")


@needs_full_disk
def test_help_on_a_full_disk(run, redirect):
    redirect("stdout", "/dev/full", "w")
    assert "No space" in run("--help", status=2).stderr


@needs_full_disk
def test_one_file_that_fails_costs_no_other_result(run):
    done = run("fit", MODEL, DATA, "--save", "/dev/full", "--out", "kept.csv", status=2)
    assert "/dev/full cannot be written: No space" in done.stderr
    assert LOGLIK in done.stdout
    assert "lsens" in Path("kept.csv").read_text()


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "ascii"])
def test_redirected_output_is_utf8_under_any_code_page(run, redirect, code_page):
    model = 'labels("jeune é" "老") outcome(y) mlogit baseoutcome(1)'
    Path("data.csv").write_text("y\n1\n2\n2\n")
    redirect("stdout", "printed", "w")
    sys.stdout.reconfigure(encoding=code_page)
    run("compile", model, "--emit", "jax")
    module = {}
    exec(compile(Path("printed").read_bytes(), "printed", "exec"), module)
    assert module["MODEL"] == model
    sys.stdout.reconfigure(encoding=code_page)
    run("fit", model + "\npccprob probs", "data.csv")
    assert "\n老 " in Path("printed").read_text(encoding="utf-8")
