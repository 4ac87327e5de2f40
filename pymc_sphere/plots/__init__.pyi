from .maps import plot_map as plot_map
from .planar import plot_variogram as plot_variogram
from .planar import plot_windows as plot_windows
from .rings import plot_rings as plot_rings
from .spherical import plot_autoregression as plot_autoregression
from .spherical import plot_correlations as plot_correlations
from .spherical import plot_null as plot_null
from .spherical import plot_spectrum as plot_spectrum
