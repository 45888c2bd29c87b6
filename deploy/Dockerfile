# One image for the scheduler, the workers and the command line. From the project's root:
#   docker build -f deploy/Dockerfile -t abcdist:local .
# Clients must have the same Python minor version and the same abcdist.
ARG PYTHON_VERSION=3.12
FROM python:${PYTHON_VERSION}-slim

# Add the packages that your simulators import: --build-arg PACKAGES="numba-scipy mypackage"
ARG PACKAGES=""
COPY pyproject.toml README.md /opt/source/
COPY abcdist /opt/source/abcdist
COPY deploy/healthy.py /opt/healthy.py
RUN pip install --no-cache-dir "/opt/source[all]" ${PACKAGES}
RUN useradd --uid 10001 --user-group --no-create-home abcdist \
    && install -d -o abcdist -g abcdist /archives

# Only /tmp and /archives are written to, so the root file system can be read-only.
ENV HOME=/tmp \
    TMPDIR=/tmp \
    ABCDIST_JOBS_DIR=/archives \
    PYTHONUNBUFFERED=1
# dask's profiler samples every thread 100 times a second, for a dashboard that nobody can reach.
ENV DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False
USER 10001:10001
WORKDIR /tmp
CMD ["abcdist", "--help"]
