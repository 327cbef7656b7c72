"""Runs Python in a new process, without paying each time for the import of torch or pandas.

A server imports those libraries once, and forks for each request. It never imports mortnet, so every child
imports the package afresh, with its own arguments, folder and environment. This file is also the server.
"""

import atexit
import gc
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path

_WITHOUT_TORCH = ("numpy", "pandas", "hydra", "yaml")
_WITH_TORCH = (*_WITHOUT_TORCH, "torch", "lightning.pytorch", "torch._dynamo")
#: A child that hangs is ended after this long.
_MOST_SECONDS = 300


def python(*arguments, torch=False, environment=None):
    """Run `python -c script ...` or `python -m module ...`, and return the `CompletedProcess`.

    Args:
        torch: Whether the process starts with torch and Lightning imported. Otherwise it may import them.
        environment: Variables to add to those of the test.
    """
    return python_in_parallel(arguments, [environment or {}], torch=torch)[0]


def python_in_parallel(arguments, environments, torch=False):
    """Run one process for each of the environments, all at once, and return their `CompletedProcess`es."""
    with tempfile.TemporaryDirectory() as folder:
        requests = [
            {
                "arguments": [*map(str, arguments)],
                "folder": str(Path.cwd()),
                "environment": os.environ | environment,
                "streams": [f"{folder}/{number}.out", f"{folder}/{number}.err"],
            }
            for number, environment in enumerate(environments)
        ]
        statuses = _forked(requests, torch) if sys.platform == "linux" else _spawned(requests)
        return [
            subprocess.CompletedProcess(
                arguments, status, *(Path(file).read_text() for file in request["streams"])
            )
            for request, status in zip(requests, statuses, strict=True)
        ]


def _spawned(requests):
    """Start each process in the ordinary way, where forking after those imports is not safe."""
    children = []
    for request in requests:
        out, err = map(Path, request["streams"])
        with out.open("w") as stdout, err.open("w") as stderr:
            command = [sys.executable, *request["arguments"]]
            children.append(
                subprocess.Popen(command, env=request["environment"], stdout=stdout, stderr=stderr)
            )
    return [child.wait() for child in children]


def _forked(requests, torch):
    server = _server(_WITH_TORCH if torch else _WITHOUT_TORCH)
    print(json.dumps(requests), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


@cache
def _server(libraries):
    # -P keeps this folder, whose `data` and `models` are no libraries, off the children's path.
    server = subprocess.Popen(
        [sys.executable, "-P", __file__, *libraries],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    atexit.register(server.communicate)
    return server


def _serve():
    """Answer each line of requests with a line of exit statuses. Only a child returns, with its request."""
    for line in sys.stdin:
        children = []
        for request in json.loads(line):
            child = os.fork()
            if not child:
                signal.alarm(_MOST_SECONDS)
                return request
            children.append(child)
        statuses = [os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]
        print(json.dumps(statuses), flush=True)
    os._exit(0)


def _run(arguments, folder, environment, streams):
    """Become the process that Python would have started for the request."""
    for descriptor, file in enumerate([os.devnull, *streams]):
        os.dup2(os.open(file, os.O_RDWR | os.O_CREAT), descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = [folder, *filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))]
    option, target, *words = arguments
    sys.argv = [option, *words]
    if option == "-m":
        runpy.run_module(target, run_name="__main__", alter_sys=True)
    else:
        exec(target, {"__name__": "__main__"})


if __name__ == "__main__":
    gc.disable()
    for library in sys.argv[1:]:
        import_module(library)
    gc.freeze()
    gc.enable()
    _run(**_serve())
