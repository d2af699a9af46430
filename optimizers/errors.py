"""How a run can end other than with a result."""


class NotApplicable(ValueError):
    """A method declines a problem. The message says why."""


class OptimizerError(RuntimeError):
    """A method could not be loaded, raised an error or broke the protocol. The message names it."""


class SimulatorError(OptimizerError):
    """The problem's own code raised an error, or gave a cost that is no number. The message names the θ."""


class BudgetSpent(BaseException):
    """Stops an optimizer that asks for more steps than are left. `except Exception` does not swallow it."""
