"""The models, each fitted to one block grid at a time."""

from skpd_cli.model.settings import Settings
from skpd_cli.model.solvers.base import Solver
from skpd_cli.model.solvers.nonlinear import NonlinearSolver
from skpd_cli.model.solvers.paper import PaperSolver
from skpd_cli.model.solvers.path import PathSolver


def choose_solver(settings: Settings) -> Solver:
    if settings.activation != "identity":
        return NonlinearSolver(settings)
    return PaperSolver(settings) if settings.preset == "paper" else PathSolver(settings)
