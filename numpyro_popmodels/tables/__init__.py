"""From a user's file or DataFrame to a clean table. Nothing here knows a model."""
