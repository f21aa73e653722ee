"""One thread for linear algebra, and one cache of compiled code for the whole run."""

import os
import tempfile

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # read when NumPy loads


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # a worker of pytest-xdist inherits the folder
        return
    folder = tempfile.TemporaryDirectory(prefix="ocpdsl-cache-", ignore_cleanup_errors=True)
    os.environ["OCPDSL_CACHE"] = folder.name
    config.add_cleanup(folder.cleanup)
