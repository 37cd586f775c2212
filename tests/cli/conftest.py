from job.conftest import site, small  # noqa: F401
