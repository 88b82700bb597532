"""The error and the warnings that users can catch."""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class MixpyroWarning(UserWarning):
    """The base class of every warning that mixpyro issues."""

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code  # names the doubt, so that no code depends on a message's words


class ConvergenceWarning(MixpyroWarning):
    """An optimiser stopped early, a density was not finite, or chains disagree."""


class DivergenceWarning(ConvergenceWarning):
    """NUTS met divergent transitions, so its draws may be biased."""


class DataWarning(MixpyroWarning):
    """The data have a feature that changes how the result should be read."""


class SelectionWarning(MixpyroWarning):
    """The chosen model lies at the edge of the candidates or rests on very few rows."""


class InterruptedWarning(MixpyroWarning):
    """The run was interrupted, and the result holds the work done until then."""
