from . import filters as filters
from .data.reading import read_observations as read_observations
from .diffusion.conditioning import condition as condition
from .errors import InputError as InputError
from .errors import ModelError as ModelError
from .inference.assimilate import assimilate as assimilate
from .inference.check import check as check
from .inference.fit import fit as fit
from .inference.fitted import Fit as Fit
from .inference.result import Estimate as Estimate
from .inference.result import Result as Result
from .inference.tracker import Tracker as Tracker
from .inference.verdict import Verdict as Verdict
from .model import Model as Model
from .simulators.external_program import external_program as external_program
from .simulators.per_member import per_member as per_member

__version__: str
