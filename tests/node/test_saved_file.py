from typing import Literal

import pytest
from pydantic import BaseModel

from infida.node.config.saved_file import SavedFile


class Note(BaseModel):
    version: Literal[1] = 1
    text: str


def saved_file(path):
    return SavedFile(path, Note, cannot_read="cannot read {path}", cannot_save="unsaved: {reason}")


def test_what_was_written_is_read_and_a_missing_file_is_no_fault(tmp_path, caplog):
    file = saved_file(tmp_path / "new folder" / "note.json")
    assert file.read() is None
    file.write(Note(text="Zürich"))
    assert file.read() == Note(text="Zürich")
    assert caplog.messages == []


@pytest.mark.parametrize("content", ["{", '{"version": 2, "text": ""}'])
def test_a_corrupt_or_newer_file_gives_a_warning_and_no_content(tmp_path, caplog, content):
    file = saved_file(tmp_path / "100% {odd}.json")
    file.path.write_text(content)
    assert file.read() is None
    assert caplog.messages == [f"cannot read {file.path}"]


def test_only_the_first_of_several_failures_in_a_row_is_logged(tmp_path, caplog):
    file = saved_file(tmp_path / "note.json")
    for _ in range(2):
        file.path.mkdir()
        file.write(Note(text="first"))
        file.write(Note(text="second"))
        assert file.write_error
        file.path.rmdir()
        file.write(Note(text="third"))
        assert not file.write_error
        file.path.unlink()
    assert caplog.messages == ["unsaved: Is a directory"] * 2
