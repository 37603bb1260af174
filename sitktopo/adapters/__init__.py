"""SimpleITK, itk and files: the only place that knows their axis orders, spaces and units."""
