"""No slip of the hand, signal or full disk costs the user a file."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import mixpyro
from mixpyro.inference import search
from tests.clusters import two_clusters

X = two_clusters()[0].round(4)
FIT = "fit table.csv -k 2 --covariance VVV"
OUTPUTS = {"--labels": "out.csv", "--report": "out.html", "--save": "out.nc"}
EVERY_OUTPUT = " ".join(f"{option} {name}" for option, name in OUTPUTS.items())


def folder():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.fixture
def earlier(run):
    """A folder with a table, and an output of each kind from a fit with K = 1."""
    X.to_csv("table.csv", index=False)
    assert run(f"{FIT} -k 1 {EVERY_OUTPUT}").status == 0
    return folder()


def test_an_output_replaces_only_its_own_kind(run, earlier):
    X.to_excel("book.xlsx")
    X.assign(cluster=1).to_csv("mine.csv")
    X.to_xarray().to_netcdf("mine.nc", engine="h5netcdf")
    Path("mine.html").write_text("<html><body><footer><p>mine</p></footer></body></html>")
    Path("annotated.csv").write_text("up,cluster,probability_0,uncertainty,remark\n1,0,1,0,odd\n")
    before = folder()
    for option, own in OUTPUTS.items():
        for name in before.keys() - {own, "table.csv"}:
            status, _, err = run(f"{FIT} {option} {name}")
            assert status == 2 and "--force" in err, (option, name)
    assert run("predict out.nc table.csv --labels mine.csv").status == 2
    assert folder() == before
    assert run(f"{FIT} {EVERY_OUTPUT}").status == 0
    assert {name for name, content in folder().items() if content != before[name]} == {
        *OUTPUTS.values()
    }


def test_labels_are_recognised_with_every_added_column(run):
    kinds = (X["up"] > 0).map({True: "é", False: "b"})
    X.assign(kind=kinds, cluster="a", group="b").to_csv("table.csv", index=False)
    for _ in range(2):
        assert run(f"{FIT} --noise --known kind --groups 2 --labels out.csv").status == 0


def test_force_and_an_empty_file(run):
    X.to_csv("table.csv", index=False)
    Path("notes.txt").write_text("mine")
    Path("empty").touch()
    assert run(f"{FIT} --save notes.txt --force").status == run(f"{FIT} --save empty").status == 0
    assert mixpyro.load("notes.txt").k == mixpyro.load("empty").k == 2


@pytest.mark.parametrize("source", ["-", "link.csv", "./out.csv"])
def test_even_force_spares_the_input(run, earlier, monkeypatch, source):
    os.link("out.csv", "link.csv")
    with open("out.csv") as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        status, _, err = run(f"fit {source} -k 2 --labels out.csv --force")
    assert status == 2 and "would overwrite the input" in err
    assert Path("out.csv").read_bytes() == earlier["out.csv"]


def test_a_file_that_appears_during_the_fit_is_spared(run, monkeypatch):
    def fit(*arguments, **options):
        Path("out.nc").write_text("mine")
        return mixpyro.fit(*arguments, **options)

    X.to_csv("table.csv", index=False)
    monkeypatch.setattr("mixpyro.cli.fit.fit", fit)
    assert run(f"{FIT} --save out.nc").status == 2 and Path("out.nc").read_text() == "mine"


def test_ctrl_c_in_the_search_prints_the_best_so_far_and_writes_nothing(run, earlier, monkeypatch):
    whole = search.until_interrupted
    monkeypatch.setattr(search, "until_interrupted", lambda *given: (whole(*given)[0], True))
    status, out, err = run(f"{FIT} {EVERY_OUTPUT}")
    assert status == 130 and "interrupted" in out and "Interrupted" in err
    assert folder() == earlier


def test_ctrl_c_after_the_fit_writes_nothing(run, earlier, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(mixpyro.Fit, "bootstrap", interrupt)
    assert run(f"{FIT} --bootstrap 20 {EVERY_OUTPUT}").status == 130 and folder() == earlier


def test_a_refusal_after_the_fit_still_saves_it(run, earlier):
    assert run(f"{FIT} --groups 5 --save out.nc").status == 2 and mixpyro.load("out.nc").k == 2


def in_a_process(preamble, command, **options):
    script = f"{preamble}\nimport sys\nfrom mixpyro.cli import main\nsys.exit(main())"
    return subprocess.run(
        [sys.executable, "-B", "-c", script, *command.split()],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"XDG_CACHE_HOME": os.path.abspath("cache")},
        **{"stdout": subprocess.DEVNULL} | options,
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_during_the_write_leaves_no_draft(earlier, number):
    preamble = (
        f"import os, signal\nsignal.signal({number:d}, signal.SIG_DFL)\n"
        f"os.fsync = lambda _: signal.raise_signal({number:d})"
    )
    done = in_a_process(preamble, "predict out.nc table.csv --labels out.csv")
    assert done.returncode == -number and folder() == earlier


def test_a_full_disk_is_one_message_and_replaces_nothing(earlier):
    """The labels fit in the room that is left, and the saved fit does not."""
    preamble = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))"
    done = in_a_process(preamble, f"{FIT} --labels out.csv --save out.nc")
    assert done.returncode == 2 and folder() == earlier
    assert done.stderr == "mixpyro: error: Cannot write 'out.nc': File too large.\n"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_behind_standard_output_is_one_message(earlier):
    with open("/dev/full", "w") as full:
        done = in_a_process("", "sample out.nc 10", stdout=full)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "No space" in done.stderr
