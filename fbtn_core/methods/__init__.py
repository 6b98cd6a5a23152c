"""The paper: the forward-backward envelope, Algorithm 1 and its directions, FBS and FISTA."""
