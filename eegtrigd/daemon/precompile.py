"""Compiles or loads all that the loop will run, so that no sample waits for the compiler."""

import gc
import importlib
import math
import os
import subprocess
import sys
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import get_args

from eegtrigd.compiled.callees import compile_as_callee
from eegtrigd.compiled.kernels import c_address, compiled_for
from eegtrigd.compiled.ring import read_counter, waiter_for, write_counter
from eegtrigd.config.box import KINDS
from eegtrigd.config.estimators import ESTIMATORS
from eegtrigd.config.schema import Config
from eegtrigd.config.stream import Stream
from eegtrigd.engine.decision.scheduler import plan
from eegtrigd.engine.feed import new_ring, pull
from eegtrigd.engine.holds import Fault
from eegtrigd.engine.intake import take_samples
from eegtrigd.engine.loop import Loop, fire, run_loop, take_mail
from eegtrigd.engine.state import MAIN, Engine
from eegtrigd.estimators.registry import method_named
from eegtrigd.sources.registry import driver_for

_COMPILING = "Compiling the loop. That takes up to half a minute, and only at the first start."


def compile_kernels(config: Config, announce: Callable[[str], None] = lambda words: None) -> None:
    """Compile or load the kernels for this config. `announce` gets a message if that is slow."""
    estimators = [rhythm.estimator.name for rhythm in config.all_rhythms()]
    _compile_for(estimators, filter(None, (config.stream, config.aux_stream)), announce)


def compile_everything() -> None:
    """Fill the cache for any config."""
    kinds = get_args(Stream.model_fields["kind"].annotation)
    _compile_for(ESTIMATORS, [Stream.model_construct(kind=kind) for kind in kinds], lambda _: None)
    for kind in KINDS.keys() - {"none"}:
        c_address(importlib.import_module(f"eegtrigd.boxes.{kind}").send)


def _compile_for(
    estimators: Collection[str], streams: Iterable[Stream], announce: Callable[[str], None]
) -> None:
    """Compile or load the loop, with these estimators and the sources of these streams.

    On a first start, a second process compiles the sample path into the cache meanwhile.
    """
    loop, engine, ring = Loop.new(), Engine.new(fault=Fault.STREAM_CLOSED), new_ring(1, 1)
    second_process = None
    if not any(Path(run_loop.stats.cache_path).glob("*.nbc")):  # type: ignore[attr-defined]
        announce(_COMPILING)
        built_in = [name for name in estimators if name in ESTIMATORS]
        command = [sys.executable, "-P", "-m", __name__, *built_in]
        second_process = subprocess.Popen(command, stdout=subprocess.PIPE)
    gc.disable()  # the compiler makes millions of objects
    try:
        for stream in streams:
            driver_for(stream).compile()
        take_mail(loop, engine)
        if second_process:
            compile_as_callee(fire, loop, engine)
            compile_as_callee(pull, loop.feeds[MAIN], ring, loop.timebase, math.nan)
            compile_as_callee(plan, engine, math.nan)
            assert second_process.stdout
            second_process.stdout.readline()
        run_loop(loop, engine, ring, ring, math.inf)  # returns at once: the engine has a fault
        if second_process:
            second_process.wait()
        _compile_the_rest(estimators)
    finally:
        gc.enable()
        if second_process:
            second_process.kill()
            second_process.communicate()


def _compile_the_rest(estimators: Iterable[str]) -> None:
    for method in map(method_named, estimators):
        for function in (method.reset, method.step, method.forecast):
            c_address(function)
    counter = Loop.new().mailbox.posted
    waiter_for(counter)
    write_counter(counter, read_counter(counter))


if __name__ == "__main__":  # the second process of `_compile_for`
    gc.disable()
    compiled_for(take_samples, Engine.new(), MAIN, *new_ring(1, 1), math.nan)
    print("The sample path is in the cache.", flush=True)
    _compile_the_rest(sys.argv[1:])
    os._exit(0)  # tidying up the compiler's objects would take a second
