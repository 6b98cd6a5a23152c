"""The algorithms. They ask terms for capabilities and never name a concrete one."""
