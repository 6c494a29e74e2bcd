"""A camera as it is mounted and secured, and the videos that once went wrong."""

import json
import socketserver
import threading

import numpy as np
import pytest
import yaml

from infida.cameras.video.errors import LoginRefused
from infida.cameras.video.frames import Scaler
from tests.cameras.blocks import picture
from tests.cameras.parts import Command, Hook, frames_of, write_video
from tests.cameras.test_shapes import story
from tests.live import free_base_port, infida, until

BOTTOM = [[0, 0.825], [1, 0.825], [1, 1], [0, 1]]
QUARTER = [[0, 0.75], [1, 0.75], [1, 1], [0, 1]]


@pytest.mark.parametrize(
    ("video", "keys", "expected"),
    [
        ("fast-car", {"lines": {"middle": [[0.5, 0], [0.5, 1]]}}, ["crossed right"]),
        ("one-low-box", {"zones": {"drive": BOTTOM}}, []),
        ("upside-down", {"rotate": 180, "zones": {"a": QUARTER}}, ["entered a", "exited a"]),
    ],
)
def test_a_video_gives_its_true_events(blocks, data, tmp_path, video, keys, expected):
    camera = {"name": "a", "source": str(data / f"traps/{video}.mp4")} | keys
    (file := tmp_path / "cameras.yaml").write_text(yaml.safe_dump({"cameras": [camera]}))
    lines = map(json.loads, infida("watch", file, "--json", blocks.flag).stdout.splitlines())
    assert story(event for line in lines for event in line["events"]) == [
        "appeared",
        *expected,
        "left",
    ]


@pytest.mark.parametrize("stated", [{}, {"rotation": 90}, {"rotation": 90, "mirrored": True}])
def test_rotate_turns_the_picture_clockwise_after_the_videos_own_turn(tmp_path, stated):
    def pixels(degrees):
        [frame] = frames_of(video, 1, rotate=degrees)
        return Scaler().upright(frame, frame.size)

    video = write_video(tmp_path / "a.mp4", [picture(100, 400)], **stated)
    for degrees in 90, 180, 270:
        assert np.array_equal(pixels(degrees), np.rot90(pixels(0), -degrees // 90))


class Locked(socketserver.ThreadingTCPServer):
    """An HTTP or RTSP camera that takes no login. It counts the tries."""

    daemon_threads, block_on_close = True, False

    def __init__(self, *challenges):
        self.tries, self._challenges = 0, challenges
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.place = f"127.0.0.1:{self.server_address[1]}/live"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def finish_request(self, client, _):
        while request := client.recv(4096).decode():
            self.tries += "authorization:" in request.lower()
            first, *lines = request.split("\r\n")
            head = [f"{first.split()[-1]} 401 Unauthorized", "Content-Length: 0"]
            head += [line for line in lines if line.startswith("CSeq")]
            head += [f"WWW-Authenticate: {each}" for each in self._challenges]
            client.sendall("\r\n".join([*head, "", ""]).encode())

    def handle_error(self, *_):
        """A client may hang up at any time."""

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


MD5 = 'Digest realm="cam", nonce="1"'


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
@pytest.mark.parametrize(
    ("offered", "login", "words"),
    [
        ([f"{MD5}, algorithm=SHA-256"], "me:pw@", "Digest with SHA-256, which infida lacks"),
        (["NTLM"], "me:pw@", "'NTLM', which infida lacks"),
        ([f'{MD5}, algorithm="SHA-256"', MD5], "me:pw@", "refuses the user name or the password"),
        (['Basic realm="cam"'], "", "needs a user name and a password"),
    ],
)
def test_a_refused_login_is_named_by_its_cause(scheme, offered, login, words):
    with Locked(*offered) as camera, pytest.raises(LoginRefused, match=words):
        frames_of(f"{scheme}://{login}{camera.place}", 1)
    assert camera.tries <= 1


@pytest.mark.slow
def test_a_wrong_password_is_tried_once_and_a_corrected_one_at_once(blocks, tmp_path):
    def write(password):
        cameras = [{"name": "a", "source": f"rtsp://me:{password}@{camera.place}"}]
        (tmp_path / "cameras.yaml").write_text(yaml.safe_dump({"cameras": cameras}))

    with Locked(MD5) as camera, Hook(port := free_base_port()) as hook:
        write("wrong")
        flags = blocks.flag, f"--webhook=http://127.0.0.1:{port}"
        with Command(tmp_path, "watch", tmp_path / "cameras.yaml", *flags) as watch:
            # The camera is reported lost after five seconds.
            until(lambda: hook.taken)
            assert camera.tries == 1 and "pausing for 1 min" in hook.taken[0]["problem"]
            write("other")
            until(lambda: camera.tries == 2, 20)
    assert "wrong" not in watch.errors() + str(hook.taken)
