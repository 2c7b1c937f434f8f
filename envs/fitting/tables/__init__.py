"""Tables as people have them, read with Polars. The files, in reading order:

sheet     one table, whatever it came from, and the limits on size
header    where the column names and the data begin
text      delimited text, in any usual encoding and packing, a few megabytes at a time
sources   text, workbooks, Parquet and data frames, all as a `Sheet`
numbers   cells to numbers
dates     cells to times, as they are written
zones     from those to the market's clock
columns   which column is meant
rows      all of it together: timed rows in order, with an account of the others
snapshots the same for order books, with each snapshot reduced to a few numbers
"""
