"""Builds the optional C kernels. Without a compiler the install goes on and leaves them out."""

import sys
from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "fbtn_core.backends._kernels",
    sources=["fbtn_core/backends/kernels/module.c"],
    depends=sorted(glob("fbtn_core/backends/kernels/*.h")),
    extra_compile_args=[] if sys.platform == "win32" else ["-O3", "-fno-math-errno"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernels], options={"bdist_wheel": {"py_limited_api": "cp311"}})
