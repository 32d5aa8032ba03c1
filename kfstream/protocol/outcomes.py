"""What can become of a measurement, and of a filter."""

# The first four give an estimate. `held` is temporary: it becomes one of the others.
OUTCOMES = ("updated", "predicted", "revised", "gated", "too_old", "duplicate", "invalid", "held")

HEALTH = ("ok", "coasting", "overconfident", "locked_out", "diverged", "starting", "refusing", "degraded")

SENSOR_STATES = ("ok", "unheard", "silent", "stuck", "ignored", "refused")

MOST_PROBLEMS = 10  # in the reply to one `send`
