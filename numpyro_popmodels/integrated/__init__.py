"""The integrated population model, which joins counts, breeding success and marked animals."""
