"""The warnings and exceptions that FBTN raises."""


class ConvergenceWarning(UserWarning):
    """A solve ended without reaching its tolerance."""


class PluginWarning(UserWarning):
    """A plugin could not be loaded, or two plugins claim one name."""


class BackendError(RuntimeError):
    """The chosen backend cannot run: no library, no device or no memory."""


class FactorizationError(ArithmeticError):
    """A decomposition failed. Newton's method answers with more damping."""
