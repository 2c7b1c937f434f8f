from . import plot as plot
from .baselines.catalog import baseline as baseline
from .envs.lookup import solve as solve
from .envs.sb3 import make_sb3_vec_env as make_sb3_vec_env
from .errors import AgentError as AgentError
from .errors import ExactGymError as ExactGymError
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import MissingExtraError as MissingExtraError
from .errors import NotApplicableError as NotApplicableError
from .errors import TooLargeError as TooLargeError
from .errors import UnsolvableError as UnsolvableError
from .experiments.scoring import Score as Score
from .experiments.scoring import score as score
from .experiments.training import RegretCallback as RegretCallback
from .oracle.problem import Problem as Problem
from .oracle.problem.expressions import variables as variables
from .oracle.problem.file import read_problem as read_problem
from .oracle.problem.file import write_problem as write_problem
from .oracle.problem.stages import Outcome as Outcome
from .oracle.problem.stages import Stage as Stage
from .oracle.problem.start import Start as Start
from .oracle.solution import Solution as Solution
from .oracle.solvers.backend import Region as Region

__version__: str
