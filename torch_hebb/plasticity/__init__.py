"""From an activity, rules and modulators to a checked change. It knows no layer class."""
