"""One client's requests, as real nginx, HAProxy and uvicorn log them. Each logged span must lie within the client's."""

import contextlib
import http.client
import json
import sys
import time

import numpy as np
import pytest
from uvicorn.config import LOGGING_CONFIG

from admission_envs import read_requests
from tests.servers import free_port, haproxy, needs, nginx, serving

pytestmark = [needs("nginx"), needs("haproxy")]

APP = """
import asyncio
async def app(scope, receive, send):
    await asyncio.sleep(float(scope["query_string"]))
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body"})
"""
SLEEPS = [0.3, 0.01, 0.12, 0.4, 0.05, 0.2]
COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
)
NGINX = {
    "nginx": f"'{COMBINED} $request_time $upstream_response_time'",
    "nginx-pairs": f"'{COMBINED} rt=$request_time urt=$upstream_response_time msec=$msec'",
    "nginx-json": """escape=json '{"msec":$msec,"status":$status,"request_time":$request_time,"uri":"$uri"}'""",
    "common": f"'{COMBINED}'",
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, (app, middle, front) = tmp_path_factory.mktemp("servers"), (free_port() for _ in range(3))
    (folder / "slow.py").write_text(APP)
    config = json.dumps(LOGGING_CONFIG).replace('"fmt": "', '"fmt": "%(asctime)s ')
    (folder / "logging.json").write_text(config)
    uvicorn = [
        sys.executable,
        "-m",
        "uvicorn",
        "slow:app",
        "--port",
        app,
        "--lifespan",
        "off",
        "--log-config",
        "logging.json",
    ]
    logs = "".join(f"log_format {name} {form}; access_log {folder}/{name} {name};" for name, form in NGINX.items())
    web = f"{logs} server {{ listen 127.0.0.1:{middle}; location / {{ proxy_pass http://127.0.0.1:{app}; }} }}"
    balancer = (
        f"listen web\n bind 127.0.0.1:{front}\n option httplog\n option dontlognull\n server a 127.0.0.1:{middle}"
    )
    spans = []
    with (
        serving(uvicorn, app, folder / "uvicorn", cwd=folder),
        serving(nginx(folder, web), middle, folder / "out"),
        serving(haproxy(folder, balancer), front, folder / "haproxy"),
    ):
        for sleep in SLEEPS * 2:
            began = time.time()
            with contextlib.closing(http.client.HTTPConnection("127.0.0.1", front)) as connection:
                connection.request("GET", f'/a"b]\\?{sleep}', headers={"User-Agent": 'Tab 10" rt=9.999 \\'})
                assert connection.getresponse().status == 200
            spans.append((began, time.time()))
        time.sleep(0.2)
    return folder, *np.transpose(spans)


@pytest.mark.filterwarnings("ignore:.*the rest skipped")
@pytest.mark.parametrize("name", [*NGINX, "haproxy", "uvicorn"])
def test_their_logs_read_right(run, name):
    folder, began, ended = run
    requests = read_requests(folder / name)
    assert (requests.format, len(requests)) == (name, len(began))
    slack = 1.05 if name in ("nginx", "common") else 0.05
    arrivals = requests.start.timestamp() + requests.times
    assert (np.sort(began) - slack <= arrivals).all()
    assert (arrivals <= ended + slack - (0 if requests.durations is None else min(SLEEPS))).all()
    if requests.durations is not None:
        assert (np.sort(requests.durations) >= np.sort(SLEEPS * 2) - 0.005).all()
        assert (np.sort(requests.durations) <= np.sort(ended - began) + 0.05).all()
    if requests.durations is not None and slack < 1:
        assert (arrivals + requests.durations <= ended + slack).all()
