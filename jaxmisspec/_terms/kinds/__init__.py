"""The kinds of repair. Among terms that fit alike, an earlier kind is the simpler story."""

from ..slots import prototype
from ..term import Term
from .bias import Bias
from .change import Change
from .clustering import Clustering
from .coloured import Coloured
from .curve import Curve
from .cycle import Cycle
from .delay import Delay
from .differs import Differs
from .drag import Drag
from .drift import Drift
from .friction import Friction
from .jump import Jump
from .lag import Lag
from .monomial import Cubic, Linear, Offset, Product, Square
from .noise import Noise
from .proportional import Proportional
from .resonance import Resonance
from .saturation import Saturation
from .season import Season
from .trend import Trend
from .variance_change import VarianceChange
from .wander import Wander

KINDS: tuple[type[Term], ...] = (
    Offset, Bias, Drift, Linear, Square, Cubic, Product, Friction, Drag, Saturation, Delay, Jump, Season, Lag,
    Resonance, Cycle, Trend, Change, Wander, Differs, Curve, Noise, VarianceChange, Proportional, Clustering,
    Coloured,
)  # fmt: skip
NAMES = (*(kind.kind for kind in KINDS), Term.kind)

# The code of every term that adds no state, which one compiled program holds.
MENU = tuple(
    dict.fromkeys(
        prototype(kind()._with(port=port)) for kind in KINDS if not kind.states for port in kind._ports
    )
)
