"""The recurrent layer, with its dynamics and its eligibility traces."""
