"""Running `ebb serve` for the tests here. `EBB` names the binary, if not the debug build."""

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

EBB = Path(os.environ.get("EBB", Path(__file__).parents[2] / "target/debug/ebb")).resolve()

Serve = Callable[..., str]


@pytest.fixture
def serve(tmp_path: Path) -> Iterator[Serve]:
    """Starts a server with these arguments and environment variables, and gives its URL."""
    servers: list[subprocess.Popen[bytes]] = []

    def start(*arguments: str, **variables: str) -> str:
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("EBB_")}
        server = subprocess.Popen(
            [EBB, *(arguments or ["serve", "db", "--query-budget", "60s"]), "--listen=127.0.0.1:0"],
            cwd=tmp_path,
            env=inherited | variables,
            stdout=subprocess.PIPE,
        )
        servers.append(server)
        assert server.stdout
        return f"http://{json.loads(server.stdout.readline())['listening']}"

    yield start
    for server in servers:
        server.terminate()
        server.communicate(timeout=120)
        assert server.returncode == 0
