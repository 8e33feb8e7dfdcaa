from typing import final

import numpy as np

EVENT: np.dtype[np.void]

@final
class EventList: ...
