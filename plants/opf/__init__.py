"""DC optimal power flow from MATPOWER case files."""
