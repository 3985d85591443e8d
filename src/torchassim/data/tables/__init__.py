"""Reading tables, from text files and from pandas."""
