"""The default range of K, which grows while the chosen K is near its end."""

from dataclasses import replace

from mixpyro._errors import InputError
from mixpyro.data.table import Table
from mixpyro.inference.method import Method
from mixpyro.inference.run import Run
from mixpyro.inference.selection import interrupted_warning
from mixpyro.models.base import Model
from mixpyro.models.common.gap_groups import groups_between_gaps
from mixpyro.models.weights import allowed_counts
from mixpyro.results.record import Record

# A long, skewed table would take ever more components. It gets a warning from here on.
_MOST_COMPONENTS = 80


def cut_short(record: Record) -> Record:
    """Return a finished fit with the warning that Ctrl-C stopped the search for a better one."""
    return replace(record, warnings=(*record.warnings, interrupted_warning()))


def fit_with_room(method: Method, model: Model, table: Table, run: Run) -> Record:
    """Fit the model, and again with twice the range for as long as that could change K."""
    record = method.fit(model, table, run)
    if not (model.has_default_k and method.chooses_k) or table.is_all_labelled:
        return record
    limit = min(_MOST_COMPONENTS, len(table.distinct_rows.values))
    # Too few components can take a grid of groups for a few stripes, far from the range's end.
    groups = len(record.bound().data.derived(groups_between_gaps))
    while (most := max(allowed_counts(record.model, table))) < limit:
        is_at_end = any(warning.code == "largest_k" for warning in record.warnings)
        if record.is_interrupted or not (is_at_end or record.k >= most - 1 or groups > most):
            break
        end = min(max(2 * most, groups + 3), limit)
        wider = model.but(k=range(1, end + 1), has_default_k=False)
        try:
            record = method.fit(wider, table, run).whole()
        except InputError:  # so many components need too much memory
            break
        except KeyboardInterrupt:
            return cut_short(record)
    return record
