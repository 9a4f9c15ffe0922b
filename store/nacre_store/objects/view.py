"""What all parts of one caller's view of the store share."""

from typing import Self

from nacre_core.wire import names
from nacre_store.catalog.namespace.listing import Query
from nacre_store.cluster.access import Access
from nacre_store.cluster.context import Cluster


class View:
    def __init__(self, cluster: Cluster, access: Access) -> None:
        self.access = access
        self._cluster = cluster
        self._catalog = cluster.catalog

    @classmethod
    def like(cls, other: "View") -> Self:
        """For the same caller."""
        return cls(other._cluster, other.access)

    def _may_read(self, bucket: str, key: str | None = None, version: str | None = None) -> None:
        names.check_bucket_name(bucket)
        self.access.require_read(bucket, key if key is None else names.check_key(key))
        if version is not None:
            names.check_version(version)

    def _may_write(self, bucket: str, key: str | None = None) -> None:
        self._may_read(bucket, key)
        self.access.require_write(bucket)

    def _may_change(self, bucket: str, key: str | None = None, version: str | None = None) -> None:
        self._may_read(bucket, key, version)
        self.access.require_change(bucket)

    def _may_manage(self, bucket: str) -> None:
        self._may_read(bucket)
        self.access.require_manage(bucket)

    def _narrowed(self, bucket: str, query: Query) -> Query:
        self.access.require_list(names.check_bucket_name(bucket), query.prefix)
        return query._replace(within=self.access.prefix)
