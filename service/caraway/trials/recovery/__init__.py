"""Making good a restore from backup."""
