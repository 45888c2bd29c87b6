"""The Dockerfile, built by buildah, and a run inside the image as its unprivileged user.

No image registry is needed: Debian's Python, from debootstrap, stands in for ``python:3.x-slim``.
"""

import os
import shutil
import subprocess

import pytest

from tests.deploy import files, problems

pytestmark = pytest.mark.slow

_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


def bootstrap(root):
    packages = "--include=python3-pip,python-is-python3"
    subprocess.run(["debootstrap", "--variant=minbase", packages, "bookworm", root], check=True)
    # Unlike the real base image's, Debian's pip refuses to install outside a virtual environment.
    for marker in root.glob("usr/lib/python3*/EXTERNALLY-MANAGED"):
        marker.unlink()
    shutil.copy(_CERTIFICATES, root / _CERTIFICATES.lstrip("/"))  # whom this machine trusts
    (root / "etc/pip.conf").write_text(f"[global]\ncert = {_CERTIFICATES}\ncompile = false\n")


@pytest.mark.timeout(1800)
def test_the_image_builds_and_fits_a_problem_without_privileges(tmp_path, request):
    if os.geteuid() or not all(map(shutil.which, ("buildah", "debootstrap"))):
        pytest.skip("needs root, buildah and debootstrap")
    storage = [f"--root={tmp_path}/store", f"--runroot={tmp_path}/run"]
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "BUILDAH_ISOLATION": "chroot"}

    def buildah(*words):
        # Its mounts end with each command's own namespace.
        command = ["unshare", "--mount", "buildah", *storage, *map(str, words)]
        return subprocess.check_output(command, env=environment, text=True, cwd=files.ROOT).strip()

    request.addfinalizer(lambda: shutil.rmtree(tmp_path, ignore_errors=True))  # over a gigabyte
    try:
        base = buildah("from", "scratch")
    except subprocess.CalledProcessError:
        pytest.skip("this machine allows buildah no overlay mounts")
    bootstrap(tmp_path / "debian")
    buildah("add", base, tmp_path / "debian", "/")
    buildah("config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin", base)
    buildah("commit", "--rm", "--disable-compression", base, "localhost/base")
    offline = ["--pull-never", "--from=localhost/base"]
    buildah("build", *offline, "--file=deploy/Dockerfile", "--tag=abcdist:local", ".")

    container = buildah("from", "--pull-never", "abcdist:local")
    problems.write(tmp_path / "problems")
    script = """
        set -e
        test "$(id -u)" = 10001 && ! touch /opt/intruder 2>/dev/null
        abcdist run /problems/decay.toml --archive /archives/run.zarr --workers 1 >&2
        abcdist report /archives/run.zarr /tmp/report.html
        abcdist summary /archives/run.zarr
    """
    mount = f"--volume={tmp_path}/problems:/problems:ro"
    assert buildah("run", mount, container, "sh", "-c", script).startswith("Finished")
