import pytest

from rater.errors import RaterError
from rater.runtime.settings import load_settings

SWITCH = '[[switch]]\nname = "pbx1"\n'


def load(folder, text):
    (folder / "rater.toml").write_text(text)
    return load_settings(folder / "rater.toml")


def test_paths_are_relative_to_the_settings_file(tmp_path):
    (tmp_path / "ami").write_bytes(b"\xef\xbb\xbfhunter2\r\n")
    settings = load(tmp_path, f'data_dir = "data"\n{SWITCH}secret_file = "ami"\n')
    assert (settings.data_dir, settings.switch[0].secret) == (tmp_path / "data", "hunter2")


def test_a_secret_can_come_from_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("REDIS", "redis://:hunter2@127.0.0.1")
    assert load(tmp_path, '[store]\nurl_env = "REDIS"\n').store.url == "redis://:hunter2@127.0.0.1"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SWITCH, ["switch #1", "secret"]),
        (f'{SWITCH}secret_env = "NO_SUCH_VARIABLE"', ["secret_env", "NO_SUCH_VARIABLE"]),
        (f'{SWITCH}secret_file = "absent"', ["secret_file", "absent"]),
        (f'{SWITCH}secret = "a"\nsecret_env = "HOME"', ["only one"]),
        (f'{SWITCH}secret = "a"\n{SWITCH}secret = "b"\nport = 5039', ["switch #2", "used twice"]),
        (f'{SWITCH}secret = "a"\n[[switch]]\nname = "again"\nsecret = "a"', ["switch #2", "charged twice"]),
        (f'{SWITCH}secert = "a"', ["secert", "'secret'"]),
        ('[charging]\nstore_down = "maybe"', ["store_down", "refuse"]),
        ('[charging]\nlow_balance = "some"', ["low_balance", "12.50"]),
        ('[http]\nlisten = "9480"', ["listen", "host:port"]),
        ("format = 2", ["format 1"]),
        ("data_dir = state", ["line 1"]),
    ],
)
def test_a_wrong_setting_names_the_file_the_key_and_the_mend(tmp_path, text, words):
    with pytest.raises(RaterError) as raised:
        load(tmp_path, text)
    assert [word for word in ["rater.toml", *words] if word not in str(raised.value)] == []
