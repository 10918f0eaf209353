"""Stock assessment with surplus-production models."""
