"""`predict` on Montserrat takes at most 3.5 times ObsPy's bare read, and start-up 1.6 times the imports.

Tremora uses all cores and ObsPy one. The two sides of each ratio take turns. It needs TREMORA_TEST_DATA.
"""

import compileall
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import obspy
from harness import Result, best_of, main, real_data

import tremora


def python(*words: object) -> None:
    subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)


def run() -> Iterator[Result]:
    if not (data := real_data()):
        return
    catalog, files = data / "montserrat/catalog.csv", sorted((data / "montserrat/events").iterdir())
    logging.getLogger("tremora").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TREMORA_CACHE"], model = f"{folder}/cache", Path(folder, "model")
        tremora.train(catalog, output=model)
        predict = partial(tremora.predict, tremora.load(model), catalog)
        with mock.patch.dict(os.environ, TREMORA_WORKERS="1"):  # so that later workers inherit every import
            predict()
        ours, theirs = best_of(predict, lambda: [obspy.read(file) for file in files], repeats=4)
        claim = "`predict` on Montserrat, over ObsPy's read of the same files"
        yield Result(claim, ours / theirs, at_most=3.5, detail=f"{ours:.2f} s against {theirs:.2f} s")
        compileall.compile_dir(Path(tremora.__file__).parent, quiet=1)  # as installing a wheel does
        ours, theirs = best_of(
            lambda: python("-m", "tremora", "predict", model, files[0], "-o", Path(folder, "one.csv")),
            lambda: python("-c", "import torch, obspy, pandas"),
            repeats=4,
        )
        claim = "Classifying one file, over importing torch, ObsPy and pandas"
        yield Result(claim, ours / theirs, at_most=1.6, detail=f"{ours:.2f} s against {theirs:.2f} s")


if __name__ == "__main__":
    main(run)
