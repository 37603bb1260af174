"""Fields larger than memory, checked and corrected a block at a time. docs/methods/blocks.md gives the method."""
