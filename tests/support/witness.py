"""A witness of one bucket, with nothing but its grant and the cluster's public key."""

import json

from nacre import Report
from support.cluster import run_nacre


class Witness:
    def __init__(self, client, bucket, directory, **options):
        directory.mkdir(exist_ok=True)
        self.grant = client.create_grant(bucket, **options)
        self.file, self.data = directory / "grant", directory / "witness"
        self.file.write_text(self.grant.model_dump_json())
        self.command = ["witness", "--grant", self.file, "--key", client.public_key()]
        self.command += ["--data", self.data]

    def run(self, *flags, env=None):
        return run_nacre(*self.command, "--once", *flags, env=env)

    def round(self, *flags, env=None):
        done = self.run("--json", *flags, env=env)
        assert done.out, done.err
        report = Report.model_validate(json.loads(done.out))
        assert done.returncode == (report.verdict != "intact")
        return report

    def intact(self, *flags, env=None):
        """What it adds to a report that must be so."""
        report = self.round(*flags, env=env)
        assert (report.verdict, report.findings) == ("intact", []), report
        return report.witness
