"""Builds the optional C kernels. Without a compiler the install goes on and leaves them out."""

import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup

FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math"]
stable = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free threading has no stable ABI
kernels = Extension(
    "fbtn_core.backends._kernels",
    sources=["fbtn_core/backends/kernels/module.c"],
    depends=sorted(glob("fbtn_core/backends/kernels/*.h")),
    extra_compile_args=[] if sys.platform == "win32" else FLAGS,
    define_macros=[("Py_LIMITED_API", "0x030B0000")] * stable,
    py_limited_api=stable,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": stable and "cp311"}})
