"""Every tuned constant of a fit. `bench/ablation.py` shows what each one buys."""

# Stopping. The spread is Σ n κ (1 − r²) / 2N: about D/2 nats, and for k-means 1 − the mean cosine.
RELATIVE_TOLERANCE = 2e-5  # A step that gains less than this share of the spread counts as none,
LEAST_NATS = 1e-4  # and so does one of a mixture that gains less than this.
LOOSENING = 500  # At effort 0, both are so many times larger.
NOISE = 0.01  # A soft fit stops below this share of what fitting directions to noise would gain,
FEW_DIMENSIONS = 32  # unless D is at most this: there clusters overlap, and slow gains are real.

# Samples
LEAST_ROWS = 4096  # The first sample has so many rows,
ROWS_PER_COMPONENT = 128  # or so many for each component,
SPARSE_ROWS = 2**16  # or for long sparse rows, which say little each, 2 D up to this.
SECOND_ROWS = 2**15  # The second must tell a rare cluster from noise: up to this, or 4 × the first.
WORST_SHARE = 1 / 8  # Of it, the rows that fit worst, among which a missed cluster lies;
LIGHT_SHARE = 3 / 8  # and equal numbers from each cluster, so that light ones are kept.

# Annealing
MANY_COMPONENTS = 64  # With more, exchanges from random rows do as well in half the time.
# Beyond FEW_DIMENSIONS their trials are also hard, since responsibilities nearly are.
POWER_STEPS = 5  # To find the largest variance, which says where the first split is.
RATE = 0.08  # Of log κ, in each step.
SLOW_RATE = 0.04  # With fewer than 4 D rows, where EM is quick to harden.
JITTER = 0.03  # The size, in nats, of the push that keeps merged components apart.
DECIDED = 0.1  # It stops once the responsibilities have this share of their first entropy,
WIDEST_RANGE = 8.0  # or once log κ has risen by this.
RIVAL_DIMENSIONS = 8  # Up to this D, widths and weights decide the optimum, and k-means++ competes.

# Exchanges
AXIS_STEPS = 7  # To cut a cluster across its main axis, from a random plane.
POWER_AXIS_STEPS = 6  # The first so many are power steps. Two-means would leave long rows in place.
OUTLIER_STEPS = 3  # Of two-means from its worst row, for a part too light to turn that axis.
ROUNDS = 6
TRIAL_STEPS = 8  # Of EM, before a round is judged.
LEAST_GAIN = 25  # In tolerances, what a round must gain to earn another.
RECOVERABLE_LOSS = 2000  # In tolerances over K, a promised loss that EM may yet turn into a gain.

# Collapse
TINY_ROWS = 2.5  # A component on fewer rows says nothing of κ,
COLLAPSED_ROWS = 3.5  # and one on fewer than this may be tight by chance.
