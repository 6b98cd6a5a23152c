"""Builds the optional C kernel. Without a compiler the install goes on and leaves it out."""

import sysconfig

from setuptools import Extension, setup

stable = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free threading has no stable ABI
kernel = Extension(
    "fbtn_prox_polyhedral._denoise",
    sources=["fbtn_prox_polyhedral/denoise.c"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] * stable,
    py_limited_api=stable,
    optional=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": stable and "cp311"}})
