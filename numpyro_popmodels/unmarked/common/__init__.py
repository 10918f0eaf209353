"""What the models of unmarked animals share."""
