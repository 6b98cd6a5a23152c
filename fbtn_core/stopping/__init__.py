"""When a solve ends, and with which verdict. docs/stopping.md has the formulas.

Read `check` first. It is the test, and combines the errors of `rows` and `columns` with a `gap`.
The `driver` takes each `candidate` of a solver until one passes, and then has `flat_directions`
searched. `rays` prove that there is no solution.
"""
