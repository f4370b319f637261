"""One folder for each equation. `base` declares what the drivers ask of them."""
