"""From the arguments of `Network` and its methods to checked parts."""
