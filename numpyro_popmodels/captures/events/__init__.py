"""The multi-event model, whose states, events and matrices come from a pattern."""
