"""The dual gradient method of Necoara and Nedelcu, exactly as published."""
