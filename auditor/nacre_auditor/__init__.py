"""The trusted party: it challenges the nodes, repairs, patches, and signs reports."""
