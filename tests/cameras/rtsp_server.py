"""GStreamer's RTSP server, on the system's Python: PORT VIDEO KIND [USER PASSWORD].

Each client gets the H.264 file at its own pace, under any of /0 to /63. The kind is `plain`,
`udp` for a camera that offers nothing else, or `sound` for one whose sound outlasts the video.
"""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

port, video, kind, *login = sys.argv[1:]
Gst.init(None)
server = GstRtspServer.RTSPServer(address="127.0.0.1", service=port)
permissions = GstRtspServer.RTSPPermissions()
if login:
    auth, token = GstRtspServer.RTSPAuth(), GstRtspServer.RTSPToken()
    token.set_string("media.factory.role", "viewer")
    auth.add_basic(GstRtspServer.RTSPAuth.make_basic(*login), token)
    server.set_auth(auth)
    for right in ("access", "construct"):
        permissions.add_permission_for_role("viewer", f"media.factory.{right}", True)
for number in range(64):
    factory = GstRtspServer.RTSPMediaFactory()
    file = video.replace("{n}", str(number))
    picture = f"filesrc location={file} ! qtdemux ! rtph264pay name=pay0 pt=96"
    sound = "audiotestsrc is-live=true ! alawenc ! rtppcmapay name=pay1" * (kind == "sound")
    factory.set_launch(f"( {picture} {sound} )")
    if kind == "udp":
        factory.set_protocols(GstRtsp.RTSPLowerTrans.UDP)
    if login:
        factory.set_permissions(permissions)
    server.get_mount_points().add_factory(f"/{number}", factory)
server.attach(None)
GLib.MainLoop().run()
