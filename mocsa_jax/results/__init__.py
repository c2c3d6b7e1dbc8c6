"""What users read and keep: fronts, results, tables and files."""
