"""All the constants of the error estimate, the choice of method, and the stops.

docs/method.md has the same list.
"""

# True errors at unseen parameters that an estimate rests on. Fewer scatter too much, more cost
# solves, and older ones describe a much smaller model.
SAMPLES = 6
# On their ratios of error to residual, which scatter. It is the least that covers 99% of errors.
MARGIN = 3.0
# On top of that, for the scatter in an output's ratio to the fields' error. It too covers 99%.
OUTPUT_MARGIN = 4 / 3
# And for inputs, whose signals differ from the training runs more than parameters can.
SIGNAL_MARGIN = 4 / 3
# The last greedy steps, whose largest projection error stands for that of the basis. One alone
# scatters so much that a check would often come too early.
RECENT = 3
# After a check that missed tol, the next aims at this share of it, or half of those would miss too.
AIM = 0.7
# Reduced solves between the snapshots, which give the usual residual to within about a tenth.
POOL = 64
# The quantile of a pool that stands for its largest value, which alone would scatter.
HIGH = 0.95
# Parameters at which the audit assembles the residual. The quick one costs about a truth solve, and
# the thorough one is dense enough to meet a narrow moving source.
QUICK_AUDIT, THOROUGH_AUDIT = 24, 640
# Errors, or sizes, within this factor are alike.
NEAR = 2.0
# Beyond this factor, another method is worth trying at once, and worth a slower online solve.
FAR = 10.0
# Below this, the tolerances of the truth solver and of ours decide an error.
NOISE = 1e-9
# What a sum of a hundred basis vectors can be off by.
ROUND_OFF = 1e-13
# The online solver stops this far below the usual estimate of the fields and of each output,
STOPPING_SHARE = 1 / 100
# but no lower than this, where the round-off of a reduced equation begins.
FINEST_STOP = 1e-12
# So many failed truth solves before any success mean a faulty set-up, not bad luck.
EARLY_FAILURES = 12
