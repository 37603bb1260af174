"""Running one task for each subject of a cohort."""
