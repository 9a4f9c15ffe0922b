"""The catalog: what is stored, and where. One implementation serves SQLite and PostgreSQL.

`engine.database.Catalog` runs transactions. The other folders hold the queries, by subject, as
functions that take the transaction's connection first.
"""
