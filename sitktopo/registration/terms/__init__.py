"""What is minimised beside the images' own metric. Each term is one module, and every solver takes them all."""
