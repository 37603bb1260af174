"""The regularisers that belong to one solver each."""
