import io
import sys

from tgrd.common.console import print_any_text


def test_a_pipe_with_windows_code_page_gets_utf_8(monkeypatch):
    pipe = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe, "cp1252"))
    print_any_text()
    print("猫 Δ", end="", flush=True)
    assert pipe.getvalue() == "猫 Δ".encode()
