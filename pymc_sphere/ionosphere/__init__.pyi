from .caps import stretch as stretch
from .caps import unstretch as unstretch
from .electric import electric_field as electric_field
from .heating import joule_heating as joule_heating
from .heating import simulate_heating as simulate_heating
from .large_scale import remove_eofs as remove_eofs
from .large_scale import remove_harmonics as remove_harmonics
