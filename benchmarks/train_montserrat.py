"""On Montserrat and two cores, `finetune` trains within 4 minutes and 4 GB, and `default` within 10 minutes.

Each is the whole command, with an empty cache. It needs TREMORA_TEST_DATA and the pretrained weights.
"""

import os
import subprocess
import sys
import tempfile
import time

from harness import Result, main, real_data


def run() -> list[Result]:
    data, results = real_data(), []
    for recipe, limit_s in (("finetune", 240), ("default", 600)) if data else ():
        with tempfile.TemporaryDirectory() as folder:
            command = ["train", f"{data}/montserrat/catalog.csv", f"recipe={recipe}", "-o", f"{folder}/model"]
            began = time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "tremora", *command],
                env={**os.environ, "TREMORA_CACHE": f"{folder}/cache"},
                stdout=sys.stderr,
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds = time.perf_counter() - began
        if status:
            raise RuntimeError(f"tremora {' '.join(command)} failed")
        claim = f"`train recipe={recipe}` on Montserrat"
        results.append(Result(f"{claim}: time", seconds, "s", at_most=limit_s, detail="empty cache"))
        results.append(Result(f"{claim}: peak memory", usage.ru_maxrss / 2**20, "GB", at_most=4))
    return results


if __name__ == "__main__":
    main(run)
