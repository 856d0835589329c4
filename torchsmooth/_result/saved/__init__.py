"""The saved form of an estimate: arrays in an .npz, described by one JSON header."""
