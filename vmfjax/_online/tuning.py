"""The tuned constants of `partial_fit`. `bench/batches.py` measures their joint effect."""

# It keeps a sample of this many rows, or of as many as a start's first sample has if that is more.
KEPT_ROWS = 8192

# An M-step is taken once the rows since the last one have this share of all the weight. The second
# value applies once there are more rows than are kept.
STEP_SHARE = 1 / 16
LATE_STEP_SHARE = 1 / 8

# With m = MANY_KEPT × the size of the sample, a fit of n rows is redone when n has grown by the
# share (n/m)². That share is held between the other two values. Once a full sample has been
# fitted, growth alone brings no further refit.
MANY_KEPT = 1 / 4
LEAST_GROWTH = 1 / 16
MOST_GROWTH = 3

# New rows also bring a refit if they cost this share of the variance that the clusters explain.
STALE = 0.03

# A refit forgets the rows of an earlier `fit`. So it waits until they have faded to this share.
UNSEEN_SHARE = 0.1

# With fewer rows than this for each component, it is no surprise that some have collapsed.
SETTLED_ROWS = 32
