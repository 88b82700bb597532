"""The refusal of work in a process that was forked after JAX had started.

A fork copies JAX's thread pools without their threads, so compiled code would wait for ever. The
package imports this module first, and it imports nothing heavy.
"""

import os
import sys

from mixpyro._errors import InputError


def refuse_if_forked() -> None:
    if _state["is_forked"]:
        raise InputError(
            "This process was forked after JAX had started, and a fit in it would hang. Start "
            'workers with multiprocessing.get_context("spawn"), or use threads.'
        )


def _has_jax_started() -> bool:
    """Ask by the one public means that does not start it: a setting that is then frozen."""
    if (config := getattr(sys.modules.get("jax"), "config", None)) is None:
        return False
    devices = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", 2 if devices == 1 else 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", devices)
    return False


def _has_one_thread() -> bool:
    return os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) == 1


# A fork before this import shows in a JAX that has started and has no threads.
_state = {"is_forked": _has_one_thread() and _has_jax_started()}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _state.update(had_started=_has_jax_started()),
        after_in_child=lambda: _state.update(is_forked=_state["had_started"]),
    )
