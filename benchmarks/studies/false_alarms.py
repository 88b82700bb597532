"""How often real tables are refused for codes, frequencies or IDs, and how often codes are missed.

    python -m benchmarks.studies.false_alarms FOLDER

The folder holds CSV files. Each alarm is printed, since only a reader can tell if it is false. Then
codes are planted in a twentieth of the cells of each column that raised none.
"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from mixpyro.data.codes import far_codes_in
from mixpyro.data.intake import as_table
from mixpyro.data.misleading import roles
from mixpyro.data.tallies import frequency_column

PLANTED = (-999.0, 9999.0, -9.0, 99.0)


def main() -> None:
    counts, rng = Counter(), np.random.default_rng(0)
    for path in sorted(Path(sys.argv[1]).glob("*.csv")):
        x = pd.read_csv(path).select_dtypes("number").drop(columns="label", errors="ignore")
        x = x.astype(float).replace([np.inf, -np.inf], np.nan)
        x = x.loc[:, x.nunique() > 1]
        if x.empty:
            continue
        columns = {name: x[name].to_numpy() for name in x}
        alarms = {
            "codes": {name: own for name in x if (own := far_codes_in(columns[name]))},
            "frequencies": frequency_column(columns),
            "roles": {name: role.kind for name, role in roles(as_table(x)).items() if role.is_sure},
        }
        counts.update(tables=1, columns=x.shape[1])
        for kind in filter(alarms.get, alarms):
            counts[f"tables with {kind}"] += 1
            print(path.stem, kind, alarms[kind], flush=True)
        for name in x.columns.difference(list(alarms["codes"])):
            low, high = x[name].min(), x[name].max()
            for code in (one for one in PLANTED if not 2 * low - high <= one <= 2 * high - low):
                holed = np.where(rng.permutation(len(x)) <= len(x) // 20, code, columns[name])
                counts.update({"planted": 1, "found": code in far_codes_in(holed)})
    print(dict(counts))


if __name__ == "__main__":
    main()
