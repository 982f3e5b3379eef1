"""The hash-chained record of a trial, and the state that it adds up to."""
