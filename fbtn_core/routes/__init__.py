"""The ways to a solution. Each yields iterates, and asks the terms for capabilities only."""
