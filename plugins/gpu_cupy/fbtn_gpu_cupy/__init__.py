"""The CuPy backend of FBTN. Select it with ``backend="cupy"``, or ``"cupy:1"`` for a device."""
