"""Python runs this file first in each process that starts within `make_believe`."""

import atexit

from tests.gpu.make_believe import as_in_parent

context = as_in_parent()
context.__enter__()
atexit.register(context.__exit__, None, None, None)
