"""The entry points, and the one loop that advances, reports, saves and stops every run."""
