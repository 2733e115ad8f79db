"""The tuned constants of a fit's start and of its stopping rule.

`bench/ablation.py` switches off the parts that they belong to, and shows what each part buys.
"""

# Stopping plain steps. Gains are judged against `iterate.gain_scale`, which is about D/2 nats for a
# mixture, and 1 − the mean cosine for k-means.

# A step that gains less than this share of that scale counts as no gain.
RELATIVE_TOLERANCE = 2e-5
# For a mixture, so does a step that gains less than this many nats for each row.
LEAST_NATS = 1e-4
# At effort 0, both are this many times larger.
LOOSENING = 500
# K-means after sweeps has its own share, and its own factor for each unit of effort.
SWEPT_TOLERANCE = 1e-3
SWEPT_LOOSENING = 100
# A soft fit stops below this share of what fitting its directions to noise would gain.
NOISE = 0.01
# Up to this D clusters overlap, so slow gains are real, and a row hardly holds its own center.
FEW_DIMENSIONS = 32

# Samples

# The first sample has the largest of these sizes. The last is for long sparse rows, which say
# little each: they get 2 D rows, up to this number.
LEAST_ROWS = 4096
ROWS_PER_COMPONENT = 128
SPARSE_ROWS = 2**16
# The second sample must tell a rare cluster from noise. It has up to this many rows.
SECOND_ROWS = 2**15
# This share of it is the rows that fit worst, among which a missed cluster lies.
WORST_SHARE = 1 / 8
# This share is drawn equally from each cluster, so that light clusters are kept.
LIGHT_SHARE = 3 / 8

# Annealing

# With more components than this, annealing is too slow for what it gains.
MANY_COMPONENTS = 64
# These steps of power iteration find the largest variance, which says where the first split is.
POWER_STEPS = 5
# Each step raises log κ by this much. With fewer than 4 D rows EM is quick to harden, so it takes
# the slow rate.
RATE = 0.08
SLOW_RATE = 0.04
# A push of this many nats keeps components that have merged apart.
JITTER = 0.03
# It stops once the responsibilities have this share of their first entropy.
DECIDED = 0.1
# It also stops once log κ has risen by this much.
WIDEST_RANGE = 8.0
# Up to this D, widths and weights decide the optimum, and k-means++ competes with annealing.
RIVAL_DIMENSIONS = 8

# Sweeps

# At effort 1, this many follow the one that first assigns the rows.
SWEEPS = 5
FIRST_TEMPERATURE = 10
# A sweep takes at least this many batches, of at most this many rows.
LEAST_BATCHES = 8
BATCH_ROWS = 8192
# In one batch, a cluster may take in this share of its own weight.
INTAKE = 0.5
# Clusters count as separate if this share of the centers is far from all the others.
SEPARATE_SHARE = 1 / 3
# A round of exchanges earns another if it gains this share of the scale.
SEPARATE_GAIN = 1e-4
CONTINUUM_GAIN = 5e-3

# Exchanges

# A cut across a cluster's main axis takes this many steps from a random plane. All but the last
# are power steps, because two-means would leave long rows in place.
AXIS_STEPS = 7
POWER_AXIS_STEPS = 6
QUICK_POWER_STEPS = 3
# A part that is too light to turn that axis is found by two-means from the cluster's worst row.
OUTLIER_STEPS = 3
ROUNDS = 6
# A round is judged after this many steps of EM.
TRIAL_STEPS = 8
# It earns another round if it has gained this many tolerances.
LEAST_GAIN = 25
# EM may turn a promised loss of this many tolerances, divided by K, into a gain.
RECOVERABLE_LOSS = 2000

# The search for a peak on a base is skipped if its merge must lose this many nats a row, over K.
PEAK_LOSS = 0.2

# Collapse

# A component on fewer rows than this says nothing about κ.
TINY_ROWS = 2.5
# One on fewer rows than this may be tight by chance.
COLLAPSED_ROWS = 3.5
