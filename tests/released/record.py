"""Record this version as released: ``python -m tests.released.record NAME ...``.

Later versions are held to these values, so a file that exists is never written again. Everything
in this folder uses the public interface only, so that it holds however the package is laid out.
"""

import argparse
import json

import mixpyro
from tests.released import commands, interface, programs
from tests.released.recorded import FOLDER

RECORDERS = {
    "interface": interface.record,
    "commands": commands.record,
    "programs": programs.record,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=RECORDERS)
    folder = FOLDER / mixpyro.__version__
    paths = {name: folder / f"{name}.json" for name in parser.parse_args(arguments).names}
    if existing := [path.name for path in paths.values() if path.exists()]:
        parser.error(f"already recorded, and never written again: {', '.join(existing)}")
    folder.mkdir(exist_ok=True)
    for name, path in paths.items():
        lines = [
            f"{json.dumps(case)}: {json.dumps(values, allow_nan=False)}"
            for case, values in RECORDERS[name]().items()
        ]
        with path.open("x") as file:
            file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
