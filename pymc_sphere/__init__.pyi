from . import data as data
from . import sphere as sphere
from .data import field as field
from .data import read as read

__version__: str
