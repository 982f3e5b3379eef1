"""The hash-chained record of a trial, the state that it adds up to, and its verification."""
