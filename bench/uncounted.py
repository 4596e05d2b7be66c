"""`warmget` with the counting cut out of its hit lane: the peer that shows what counting costs.

The product has no such switch, so this edits the lane's source as it starts.
"""

import inspect
import re
import sys

from proxy.cli.main import main
from proxy.server.lane import accounting, lane

_COUNTING = re.compile(r"^ +(requests, served_bytes = |self\._counts\[).*\n", re.MULTILINE)

if __name__ == "__main__":
    source, cuts = _COUNTING.subn("", inspect.getsource(accounting))
    if cuts != 3:
        sys.exit("The lane no longer counts in the three lines that this peer cuts out.")
    exec(compile(source, accounting.__file__, "exec"), vars(accounting))
    vars(lane).update(HitAccounting=accounting.HitAccounting)
    main()
