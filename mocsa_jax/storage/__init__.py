"""Every file format: results, checkpoints, journals and tables."""
