"""CSV files as people and spreadsheets write them: their rows, their numbers and their points."""
