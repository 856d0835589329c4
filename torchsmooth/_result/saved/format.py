"""The names that the writer and the reader share."""

VERSION = 5
PLAIN_FIELDS = (
    "method",
    "degree",
    "noise",
    "observed",
    "converged",
    "expected_error",
    "likelihood",
)
TUPLE_FIELDS = ("shape", "blocks", "history", "candidates")
SPREAD_TABLES = ("knots", "curves", "quantiles", "deviations")
