"""A cohort's mean in shape and size: rounds of registration above the pipeline, run as batches are."""
