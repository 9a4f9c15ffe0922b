"""The catalog: what is stored, and where. One implementation serves SQLite and PostgreSQL.

`database.Catalog` runs transactions. Each other module holds the queries for one subject, as
functions that take the transaction's connection first.
"""
