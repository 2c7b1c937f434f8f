"""Tables as people have them. What can be read in two ways is refused, with the option to give.

header     where the column names and the data begin
sources    text, workbooks, Parquet and data frames, all as a `Sheet`
numbers    cells to numbers
dates      cells to times, as they are written
zones      from those to the market's clock
columns    which column is meant
rows       all of it together: timed rows in order, with an account of the others
snapshots  the same for order books, with each snapshot reduced to a few numbers
"""
