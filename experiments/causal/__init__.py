"""How well causal maps find true links, and how seldom they claim false ones."""
