"""Linear algebra, special functions, random draws and scores, on plain tensors."""
