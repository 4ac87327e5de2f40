from .checks import check as check
from .cross_validation import cross_validate as cross_validate
from .loo import compare as compare
from .mixing import diagnose as diagnose
from .scores import score as score
