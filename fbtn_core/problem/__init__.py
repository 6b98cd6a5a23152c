"""`Problem`: the user's arguments, what is kept between solves, and batches."""
