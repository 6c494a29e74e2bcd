"""A systemd unit that runs one node on this machine."""

import re
import sys
from collections.abc import Sequence

KEY_FILE = "/etc/infida/node-key"
_UNIT = """\
[Unit]
Description=infida node
# Not network-online.target: a node must start while its uplink is down.
After=network.target
StartLimitIntervalSec=0

[Service]
User=infida
StateDirectory=infida
Environment=INFIDA_HOME=%S/infida XDG_STATE_HOME=%S/infida/state OPENBLAS_NUM_THREADS=1
{key}# For INFIDA_CA_FILE and the like. INFIDA_FLAGS there gives the node more flags.
EnvironmentFile=-/etc/infida/environment
ExecStart={command}
ExecReload=kill -HUP $MAINPID
Restart=always
RestartSec=3
TimeoutStopSec={stop_seconds}
LimitNOFILE=65536
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=read-only
PrivateTmp=yes

[Install]
WantedBy=multi-user.target
"""


def render(
    source: str, node: str | None, flags: Sequence[str], has_key: bool, stop_seconds: int
) -> str:
    """Return the unit's text. If `node` is None, the machine's host name is the node's name."""
    program = _word(sys.executable).replace("$$", "$")
    words = [program, "-m", "infida", "node", *map(_word, flags), "$INFIDA_FLAGS", "--"]
    words += [_word(source), "%H" if node is None else _word(node)]
    key = f"Environment=INFIDA_NODE_KEY_FILE={KEY_FILE}\n" if has_key else ""
    return _UNIT.format(command=" ".join(words), key=key, stop_seconds=stop_seconds)


def _word(text: str) -> str:
    """Quote one word of a command line, and escape `%` and `$`.

    systemd would expand both. The exception is a `$` in the program's path.
    """
    text = text.replace("%", "%%").replace("$", "$$")
    if re.fullmatch(r"[\w@%$+=:,./-]+", text, re.ASCII):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'
