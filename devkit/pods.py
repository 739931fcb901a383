"""What REANA runs for a workflow: real Jupyter Server, and a real Dask dashboard."""

from pathlib import Path

from devkit import tools
from devkit.process import LOOPBACK, Process, listening, local_get


def jupyter(directory: Path, port: int, workflow: str, password: str) -> Process:
    """A notebook server under `/<workflow>`, with a Python kernel."""
    program = tools.jupyter_server()
    process = Process(
        [
            program,
            *(f"--ip={LOOPBACK}", f"--port={port}", "--port-retries=0", "--allow-root"),
            f"--ServerApp.base_url=/{workflow}",
            "--ServerApp.default_url=/lab",
            f"--IdentityProvider.token={password}",
            # Otherwise JupyterLab asks the package index for extensions.
            "--LabApp.extension_manager=readonly",
        ],
        directory / "jupyter.log",
        env={"HOME": str(directory), "PATH": str(program.parent)},
        cwd=directory,
    )
    process.wait_for(lambda: listening(port), "Jupyter", timeout=120)
    return process


def dask_dashboard(directory: Path, port: int) -> Process:
    """A scheduler without workers. Its dashboard is at the root, and open to all."""
    process = Process(
        [
            tools.dask(),
            "scheduler",
            *(f"--host={LOOPBACK}", "--port=0"),
            f"--dashboard-address={LOOPBACK}:{port}",
        ],
        directory / "dask.log",
        env={"HOME": str(directory), "TMPDIR": str(directory)},
        cwd=directory,
    )
    process.wait_for(
        lambda: listening(port) and local_get(port, "/health").ok, "Dask", timeout=120
    )
    return process
