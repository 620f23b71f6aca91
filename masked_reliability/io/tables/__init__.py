"""Reading tables of lifetimes from files and data frames into validated `Data`, and writing them.

A *reading* is one interpretation of a table, under one set of options of `read_data`. A column's
*role* is what it gives, such as the time or the status, and a *spare* column has none. A *query* is
a question to the user about an ambiguous table. A *part* is a component, a *gap* is a missing
value, and a *row type* is exact, or right-, left- or interval-censored.
"""
