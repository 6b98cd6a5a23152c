"""Solves with JAX arrays whose rows lie on four devices. test_devices.py runs this."""

import itertools

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from fbtn_core import cost
from fbtn_core.backends import frameworks, lookup
from tests.device_problems import PROBLEMS, A, assert_solved

jax.config.update("jax_enable_x64", True)
# With launches that cost nothing the vectors stay on the devices. With cheap ones, the matrices do.
COSTS = {"host": None, "matrices": cost.Device(10, 20, 0, 30), "whole": cost.Device(0, 0, 0, 30)}

for kind, where in itertools.product([AxisType.Auto, AxisType.Explicit], COSTS):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    frameworks._is_host, cost.TYPICAL_GPU = (lambda _, at=where: at == "host"), COSTS[where]
    lookup._BY_HOME.clear()

    def send(array, mesh=mesh):
        return jax.device_put(array, NamedSharding(mesh, PartitionSpec("rows")))

    for name in ["parameter"] if where == "whole" else ["labels", "terms", "complex", "parameter"]:
        result = PROBLEMS[name](send)
        assert_solved(name, result)
        np.testing.assert_allclose(send(A) @ result.x, A @ np.asarray(result.x), atol=1e-12)
