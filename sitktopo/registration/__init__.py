"""Registration on arrays: one pyramid and one set of metrics, and one module a solver."""
