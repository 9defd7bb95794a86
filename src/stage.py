"""Run one stage of dvc.yaml: python src/stage.py STAGE [ARGUMENT ...]

As a script beside the package, it imports this project's copy of the code even when another is
installed. Experiments that DVC runs in a temporary copy depend on that.
"""

import gc
import importlib.util
import sys

if __name__ == "__main__":
    if not all(importlib.util.find_spec(name) for name in ("pydantic", "torch")):
        sys.exit(f"error: {sys.executable} lacks tgrd's packages. Activate the environment that has them.")

    # Importing torch makes millions of lasting objects. Searching them for garbage, then and at exit,
    # would add a second to every stage.
    gc.set_threshold(50_000)
    from tgrd.stages.launch import main

    status = main(sys.argv)
    gc.freeze()
    sys.exit(status)
