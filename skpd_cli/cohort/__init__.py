"""From tables and image files to a stored cohort."""
