import pytest

from tgrd.common.errors import UserError
from tgrd.common.text import MAX_JSON_BYTES, MAX_YAML_BYTES, load_json, load_yaml, read_text


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(saved, capsys, encoding, end):
    assert read_text(saved(f"crème{end}5 €{end}".encode(encoding))) == "crème\n5 €\n"
    assert ("Windows-1252" in capsys.readouterr().err) == (encoding == "cp1252")


def test_one_stray_byte_leaves_the_rest_as_utf8(saved):
    assert read_text(saved("猫 caf".encode() + b"\xe9")) == "猫 café"


def test_yaml_is_version_1_2_or_text_as_typed(saved):
    path = saved("[1e-06, no, on, true, 1.10, 007]")
    assert load_yaml(path) == [1e-6, "no", "on", True, 1.1, 7]
    assert load_yaml(path, as_text=True) == ["1e-06", "no", "on", "true", "1.10", "007"]


def test_yaml_aliases_and_merges_work(saved):
    assert load_yaml(saved("a: &x {k: 1, m: 2}\nb: {<<: *x, m: 3}"))["b"] == {"k": 1, "m": 3}


DOUBLING = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("load", "content", "message"),
    [
        (load_yaml, "a: 1\nb: 2\na: 3", 'line 3.*duplicate key "a"'),
        (load_yaml, "a:\n\tb: 1", "line 2.*not tabs"),
        (load_yaml, 'a: "C:\\data"', "line 1.*single quotes"),
        (load_yaml, "a: !!python/name:os.getcwd", "not valid YAML"),
        (load_yaml, "a: 2020-13-45", "not valid YAML"),
        (load_yaml, DOUBLING, "aliases expanded"),
        (load_yaml, "&a [*a]", "aliases expanded"),
        (load_yaml, "[" * 100 + "]" * 100, "64 levels"),
        (load_json, '{"a": 1,\n "b": }', "line 2, column 7"),
        (load_json, '{"name": "表示"}'.encode("cp932"), "is not UTF-8.*cp932"),
        (load_json, '{"name": "成功"}'.encode("big5"), "is not UTF-8.*Big5"),
        (load_yaml, 'name: "表示"'.encode("cp932"), "is not UTF-8.*cp932"),
        (load_json, "version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        (load_json, "[" * 1_000_000, "nested too deeply"),
        (load_json, "9" * 10_000, "number too long"),
        (read_text, b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (read_text, "abc".encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_faults_name_the_file(saved, load, content, message):
    with pytest.raises(UserError, match=f"file.*{message}"):
        load(saved(content))


@pytest.mark.parametrize(("load", "limit"), [(load_json, MAX_JSON_BYTES), (load_yaml, MAX_YAML_BYTES)])
def test_a_file_past_the_limit_or_missing_is_refused(saved, load, limit):
    path = saved("")
    with path.open("wb") as file:
        file.truncate(limit + 1)  # sparse
    with pytest.raises(UserError, match="larger than the limit"):
        load(path)
    path.unlink()
    with pytest.raises(UserError, match="cannot be read"):
        load(path)
