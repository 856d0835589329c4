"""Private: the validation of arguments, and the labels that come with the data."""
