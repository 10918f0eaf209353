"""Animals that are detected or counted, and never marked."""
