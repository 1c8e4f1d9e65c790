"""From arrays, dicts and pandas objects to stacked signals."""
