from .coevolution import simulate_coevolution as simulate_coevolution
from .draws import Simulated as Simulated
from .draws import simulated_panel as simulated_panel
from .endogenous_weights import simulate_endogenous_weights as simulate_endogenous_weights
from .forward import simulate_forward as simulate_forward
from .higher_order import simulate_higher_order as simulate_higher_order
from .short_panel import simulate_short_panel as simulate_short_panel
from .spatial_panel import simulate_spatial_panel as simulate_spatial_panel
