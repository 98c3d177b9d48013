from .components import baltagi_song_koh as baltagi_song_koh
from .contrast import hausman as hausman
from .dependence import pesaran_cd as pesaran_cd
from .lagrange import lm_tests as lm_tests
from .residuals import moran as moran
from .restrictions import common_factor as common_factor
from .restrictions import likelihood_ratio as likelihood_ratio
