"""Official names, against a server of the test's own on loopback."""

import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from tests.merging.made_up import lively
from tgrd.cli import main
from tgrd.common.errors import UserError
from tgrd.importing.any import load_teacher
from tgrd.importing.download import MIRROR_VARIABLE
from tgrd.merging.models.stock_file import write_ultralytics


@pytest.fixture
def server(tmp_path, monkeypatch):
    """It notes each path in `asked`, and answers from `files`: the bytes, and the length that it claims."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            served.asked.append(self.path)
            if self.path not in served.files:
                return self.send_error(404)
            content, length = served.files[self.path]
            self.send_response(200)
            self.send_header("Content-Length", str(length))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.asked, served.files = [], {}
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv(MIRROR_VARIABLE, f"http://127.0.0.1:{served.server_port}/")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.chdir(tmp_path)
        yield served
        served.shutdown()


def test_an_official_name_is_downloaded_once_with_a_notice(server, tmp_path_factory, capsys):
    write_ultralytics(lively("yolov8n", "cde"), file := tmp_path_factory.mktemp("served") / "model.pt")
    server.files["/yolov8n.pt"] = file.read_bytes(), file.stat().st_size
    assert main(["merge", "yolov8n.pt", "--out", "out", "--no-run"]) == 0
    assert "yolov8n.pt is no file here, so it is downloaded from http://127.0.0.1" in capsys.readouterr().err
    assert Path("yolov8n.pt").read_bytes() == file.read_bytes()
    assert load_teacher("yolov8n.pt").classes == tuple("cde") and server.asked == ["/yolov8n.pt"]


@pytest.mark.parametrize("name", ["mine.pt", "yolo11z.pt", "weights/yolo11n.pt"])
def test_no_other_name_is_asked_for(server, name):
    with pytest.raises(UserError, match="does not exist"):
        load_teacher(name)
    assert server.asked == []


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(None, "Not Found"), ((b"PK..", 99), "ended early"), ((b"<html>", 6), "not a check")],
)
def test_a_failed_download_leaves_no_file(server, answer, cause):
    server.files |= {"/yolo11n.pt": answer} if answer else {}
    with pytest.raises(UserError, match=cause):
        load_teacher("yolo11n.pt")
    assert list(Path().iterdir()) == []


def test_offline_the_error_names_the_cure(server, monkeypatch):
    with socket.socket() as silent:  # ours, and not listening
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv(MIRROR_VARIABLE, f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(UserError, match=r"could not be downloaded .* offline, copy the file"):
            load_teacher("yolo11n.pt")
