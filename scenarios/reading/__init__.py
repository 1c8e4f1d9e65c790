"""Users' CSV files, as spreadsheets in any region save them."""
