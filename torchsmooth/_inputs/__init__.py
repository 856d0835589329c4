"""Private: arguments, checked once, and the labels that come with them."""
