"""Users' nonlinear functions: their values, derivatives and integrals over a sample period."""
