"""Reports: one page and its figures, from a results folder or from a result in memory."""
