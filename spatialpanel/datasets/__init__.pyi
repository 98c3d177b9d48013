from .catalogue import Dataset as Dataset
from .catalogue import available as available
from .catalogue import load as load
from .catalogue import load_flows as load_flows
from .downloads import DownloadError as DownloadError
from .places import Geography as Geography
from .places import geography as geography
from .tables import published as published
