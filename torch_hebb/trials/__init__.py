"""Learning input-output relations by trial and error."""
