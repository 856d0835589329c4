"""Private: the estimators behind the flat public API."""
