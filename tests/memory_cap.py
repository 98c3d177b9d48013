"""Run calls in a process whose memory is capped, to show that a refusal comes first."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, resource, sys
import numpy as np, pandas as pd, spatialpanel as sp
setup, calls, gigabytes = json.loads(sys.argv[1])
resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 1e9),) * 2)
exec(setup)
messages = []
for call in calls:
    try:
        eval(call)
    except sp.SpatialPanelError as error:
        messages.append(str(error))
    else:
        messages.append("no refusal")
print(json.dumps(messages))
"""


def refusals_under_cap(calls, setup="", gigabytes=2):
    """Return the message with which each call is refused. Any other failure fails the test."""
    if sys.platform != "linux":
        pytest.skip("The cap needs Linux.")
    command = [sys.executable, "-c", SCRIPT, json.dumps([setup, calls, gigabytes])]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])
