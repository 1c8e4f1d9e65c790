"""The methods, and the choice between them. They know nothing of networks."""
