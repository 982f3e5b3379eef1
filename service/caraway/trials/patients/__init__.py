"""The use cases of one patient, from enrolment to unblinding."""
