"""S3 clients that are programs."""

import os
import subprocess

from support.data import require_tools


def runner(endpoint, tmp_path, *command, trust, **env):
    def run(*arguments):
        trusting = [trust, endpoint.certificate] if endpoint.certificate else []
        done = subprocess.run(
            [*command, *trusting, *arguments],
            env=os.environ | endpoint.environment | {"HOME": str(tmp_path)} | env,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    return run


def rclone_for(endpoint, tmp_path):
    require_tools("rclone")
    remote = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": endpoint.url}
    env = {f"RCLONE_CONFIG_N_{name}": value for name, value in remote.items()}
    return runner(endpoint, tmp_path, "rclone", trust="--ca-cert", **env)
