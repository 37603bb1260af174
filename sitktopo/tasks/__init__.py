"""Work from files to files, shared by the commands and by batches."""
