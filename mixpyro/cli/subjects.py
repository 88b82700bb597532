"""The column of a file that names each row's subject."""

import pandas as pd

from mixpyro.data.files.categories import known_classes
from mixpyro.data.files.grid import Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.files.reader import Reader
from mixpyro.data.roles import names_a_class, names_a_subject, names_an_id

# With fewer values, a column of IDs is as likely to hold the very classes that are sought.
_FEWEST_SUBJECTS = 10
_SERIAL = r"[^\W\d_]{1,12}[-_ .]?\d+"  # such as S12 or P-003


def repeating_ids(sheet: Sheet, names: list[str], options: Options) -> str | None:
    """Choose among these columns the IDs that repeat: a subject's by name, and then the finest."""
    found, reader = {}, Reader(sheet, options)
    for name in names:
        is_named, content = names_an_id(name), reader.other_content(name)
        if names_a_class(name) or not (is_named or content == "text"):
            continue
        ids = known_classes(sheet, name, options, []).dropna()
        texts = pd.Series(ids.unique()).astype(str)
        if not _FEWEST_SUBJECTS <= len(texts) < len(ids):
            continue
        is_measured = content is None and (reader.numbers(name) % 1 > 0).any()
        if not is_measured and (is_named or texts.str.fullmatch(_SERIAL).all()):
            found[name] = names_a_subject(name), len(texts)
    return max(found, key=found.__getitem__, default=None)
