"""Files from which a stopped run can resume."""
