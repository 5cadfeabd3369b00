"""An ordinary function of plain numbers, which makes all that it needs and returns its results."""
