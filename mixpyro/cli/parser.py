"""The commands and their options."""

import argparse
from collections.abc import Callable
from typing import NoReturn

from mixpyro._errors import InputError
from mixpyro._names import MODELS
from mixpyro._version import __version__

_FILE = (
    "a text, Excel, ods, Parquet, npy, ARFF, SPSS, Stata, SAS or R file; - for standard input; or "
    "a bundled data set such as example:faithful"
)
_FORCE = "let an output replace a file that is not an earlier output of the same kind"
_EXAMPLES = """\
examples:
  mixpyro fit example:faithful
  mixpyro fit table.csv -k 1-5 --labels clusters.csv --report report.html --save fit.nc
  mixpyro fit table.xlsx --columns length,mass --method reversible-jump
  mixpyro fit survey.sav --model latent-class --covariates age,sex
  mixpyro predict fit.nc new.csv --labels clusters.csv
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would break when an option is added.
    style = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser(
        prog="mixpyro",
        description="How many groups a table holds, and which rows belong where.",
        epilog=_EXAMPLES,
        **style,  # type: ignore[arg-type]
    )
    parser.add_argument("--version", action="version", version=f"mixpyro {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,predict,sample}")
    for name, purpose, add_arguments in (
        ("fit", "Fit a mixture to a table.", _add_fit_arguments),
        ("predict", "Assign new rows to the components of a saved fit.", _add_predict_arguments),
        ("sample", "Draw new rows from a saved fit, as CSV.", _add_sample_arguments),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose, **style)  # type: ignore[arg-type]
        add_arguments(command)
    return parser


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_FILE)

    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        choices=MODELS,
        help="the family (default: gaussian, or with no option of the model the best of that, "
        "noise and student); latent-class also fits the columns of categories",
    )
    add(
        "--kinds",
        metavar="K",
        help="for latent-class: normal, lognormal, categorical, count, angle or degrees, for all "
        "numbers, by name, or both, as in categorical,visits=count (default: text is categorical, "
        "and numbers are normal)",
    )
    add(
        "--method",
        metavar="M",
        help="em, optimize, variational, svi, nuts or reversible-jump (default: em, but "
        "variational for multi-scale and reversible-jump for shared-axes)",
    )
    add("-k", metavar="K", help="numbers of components, such as 3, 1-9 or 2,4,8")
    add("--covariance", metavar="C", help="structures, such as VVV, full, factor or EEE,CCU2")
    add("--df", metavar="DF", type=float, help="Student degrees of freedom (default: learned)")
    add(
        "--prior",
        metavar="P",
        help="hierarchical, conjugate or fraley-raftery (gaussian, student, latent-class); "
        "hierarchical-gamma, normal-gamma or arnaud (multi-scale); richardson-green or zhang "
        "(shared-axes); by default the first of each; or none for maximum likelihood",
    )
    add("--noise", action="store_true", help="add a uniform component for stray rows (Gaussian)")
    add(
        "--standardize",
        action=argparse.BooleanOptionalAction,
        help="find spheres and axes in columns divided by their spreads (default: yes, unless a "
        "structure or a paper's prior is given)",
    )
    add(
        "--limits",
        metavar="L",
        help="floors and ceilings: auto (default), none, 1:5 for all columns, or age=0:,score=1:5",
    )
    add(
        "--criterion",
        choices=("bic", "icl", "aic", "sabic"),
        help="for em and optimize (default: bic)",
    )
    add("--no-prune", action="store_true", help="finish even the candidates that are far behind")
    add("--means", metavar="FILE", help="a table of means to start from, a row for each component")
    add("--seed", metavar="S", type=int, default=0, help="the random seed (default: 0)")

    add = parser.add_argument_group("data").add_argument
    add("--columns", metavar="A,B", help="the columns to fit (default: all measurements)")
    add("--exclude", metavar="A,B", action="append", default=[], help="columns to leave out")
    add("--weights", metavar="COLUMN", help="a column that says how much each row counts")
    add(
        "--weighting",
        choices=("auto", "repeats", "sampling"),
        default="auto",
        help="whether the weights count copies of a row or are a survey's (default: detected)",
    )
    add(
        "--subjects",
        metavar="COLUMN",
        help="a column that names each row's subject, or none (default: IDs that repeat)",
    )
    add(
        "--errors",
        metavar="A,B",
        help="columns of standard errors, or age=sigma to say whose (default: those named so)",
    )
    add("--covariates", metavar="A,B", help="columns that predict each row's component")
    add("--known", metavar="COLUMN", help="a column of known classes, blank where there is none")

    add = parser.add_argument_group("after the fit").add_argument
    _add_groups_option(add)
    add("--bootstrap", metavar="N", type=int, help="intervals from N refits, such as 200")
    add(
        "--bootstrap-test",
        metavar="N",
        type=int,
        help="test K against its neighbours on N simulated tables, such as 199",
    )
    add("--sensitivity", action="store_true", help="the answer about K under eight other priors")

    add = parser.add_argument_group("output").add_argument
    add("--labels", metavar="OUT.csv", help="the rows with cluster, probabilities and uncertainty")
    add("--report", metavar="OUT.html", help="one self-contained page with tables and plots")
    add("--save", metavar="OUT.nc", help="the fit, for mixpyro predict, mixpyro.load and ArviZ")
    add("--save-rows", action="store_true", help="keep the fitted rows in the saved fit")
    add("--json", action="store_true", help="print the result as JSON instead of text")
    add("--force", action="store_true", help=_FORCE)
    _add_reading_options(parser)


def _add_predict_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a fit that --save or Fit.save wrote")
    parser.add_argument("file", metavar="FILE", help=_FILE)
    add = parser.add_argument_group("output (by default, the labelled rows as CSV)").add_argument
    add("--labels", metavar="OUT.csv", help="write the labelled rows to this file")
    add("--json", action="store_true", help="print labels and probabilities as JSON")
    add("--force", action="store_true", help=_FORCE)
    _add_groups_option(add)
    _add_reading_options(parser)


def _add_sample_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a fit that --save or Fit.save wrote")
    parser.add_argument("n", metavar="N", type=int, help="the number of rows")
    parser.add_argument(
        "--seed", metavar="S", type=int, default=0, help="the random seed (default: 0)"
    )


def _add_groups_option(add: Callable[..., object]) -> None:
    def count(text: str) -> int | str:
        if text != "auto" and not (text.isdecimal() and int(text) > 0):
            raise argparse.ArgumentTypeError(f"give a number of groups or auto, not {text!r}")
        return text if text == "auto" else int(text)

    add(
        "--groups",
        metavar="N",
        type=count,
        help="merge the components into N groups, or auto, and label each row's group",
    )


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--drop-missing", action="store_true", help="leave out rows that have a missing cell")
    add("--na", metavar="TEXT", action="append", default=[], help="another way to write missing")
    add(
        "--as-is",
        metavar="A,B",
        action="append",
        default=[],
        help="columns that only look like IDs, codes or counts",
    )
    add("--sheet", metavar="NAME", help="the name or number of a worksheet or an R object")
    add("--header", metavar="ROW", help="the row of names, from 1, or none")
    add("--delimiter", metavar="D", help="one character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="E", help="such as utf-8 or cp1252")
